"""``xmort forecast``."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import xarray as xr

import xmort
from xmort.cli.flags.forecasting import (
    Assumptions,
    ForecastFlags,
    ModelName,
    TargetFlags,
    assumes,
    forecasts,
    targets,
)
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import check_output, command_line
from xmort.cli.printing import as_frame, print_table, seed_note
from xmort.cli.running import Scheduler, Workers, running
from xmort.core.labels import usual_ages
from xmort.core.recipe import Recipe
from xmort.errors import OptionError, no_warnings

if TYPE_CHECKING:
    from xmort.core.result import Result

_LEAST_HORIZON = 30
_PENSION_AGE = 65


@targets
@assumes
@forecasts
@reads_tables
def forecast(
    inputs: Inputs,
    flags: ForecastFlags,
    assumptions: Assumptions,
    targeting: TargetFlags,
    model: ModelName = "auto",
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="YEARS",
            help="How far to forecast. By default enough for a life annuity at 65, at least 30.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Save the forecast as NetCDF.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv|xlsx", help="Write the forecast qx for other systems."),
    ] = None,
    export_improvements: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv|xlsx", help="Write the forecast as an improvement scale."),
    ] = None,
    export_survival_ratios: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv|xlsx", help="Write survival ratios for a projection."),
    ] = None,
    layout: Annotated[
        str, typer.Option(metavar="tidy|wide", help="Export a row for each value, or age by year.")
    ] = "tidy",
    keep_paths: Annotated[
        bool, typer.Option(help="Keep the paths, which intervals of prices need.")
    ] = True,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Forecast life tables and print life expectancy, with a league table of any regions."""
    from xmort.forecasting.aggregate import whole_of
    from xmort.forecasting.forecast import chunked_if_large, compute_summaries

    outputs = _checked_outputs(
        [*inputs.files, *(assumptions.whole or [])],
        out,
        [export, export_improvements, export_survival_ratios],
        layout,
    )
    target, percentiles = targeting.expectancies(), targeting.percentiles()
    chosen, data, age = assumptions.model(model), inputs.data(), targeting.target_age
    if horizon is None:
        horizon = _usual_horizon(inputs.table(), flags.uncertainty)
    data = chunked_if_large(data, horizon, flags.n_draws)
    with running(workers, scheduler), ExitStack() as files:
        result = xmort.forecast(
            data, chosen, horizon=horizon, keep_paths=keep_paths, **flags.keywords()
        )
        if target is not None:
            result = xmort.align(result, target, age)
        if out is not None:
            with no_warnings():  # `compute_summaries` warns once for all tasks.
                xmort.save(result, out)
            if result["point"].chunks is not None:
                result = files.enter_context(xmort.load(out, lazy=True))
        whole = whole_of(result)
        variants = xmort.variants(result, percentiles, age=age) if percentiles else None
        exported: Any = result if variants is None else variants
        ratios = export_survival_ratios and xmort.survival_ratios(exported)
        result, expectancies, total, variants, ratios = compute_summaries(
            result, life_expectancies(result), whole and life_expectancies(whole), variants, ratios
        )
    tables = {export: result if variants is None else variants, export_survival_ratios: ratios}
    if export_improvements is not None:
        yearly = xmort.interpolate_years(xmort.ungroup(result))
        tables[export_improvements] = xmort.improvement_scale(yearly)
    record = Recipe.parse(result).provenance() | {"command": command_line(result.attrs["seed"])}
    for path, table in tables.items():
        if path is not None:
            xmort.export(
                table.assign_attrs(record), path, layout="wide" if layout == "wide" else "tidy"
            )
    print_life_expectancy(result, expectancies, total)
    if variants is not None:
        _print_variants(variants, age)
    for path in outputs:
        typer.echo(f"Saved {path}", err=True)


def _checked_outputs(
    read: list[Path], out: Path | None, exports: list[Path | None], layout: str
) -> list[Path]:
    from xmort.io.archive import check_archive_name
    from xmort.io.export import check_export

    outputs = [path for path in (out, *exports) if path is not None]
    for path in outputs:
        check_output(path, read)
    if len({path.expanduser().resolve() for path in outputs}) < len(outputs):
        raise OptionError("Give --out, --export and the other exports a file each.")
    if out is not None:
        if out.suffix.lower() in (".csv", ".xlsx"):
            raise OptionError(f"--out writes NetCDF. For a table of qx, use --export {out}.")
        check_archive_name(out)
    for path in filter(None, exports):
        check_export(path, layout)
    return outputs


def _print_variants(variants: xr.DataArray, age: int) -> None:
    last = xmort.life_expectancy(variants.isel(year=[-1]), age).reset_coords(drop=True)
    percentiles = ", ".join(f"{each:g}" for each in variants["percentile"].values)
    title = f"Variants of life expectancy at {age or 'birth'}, at the percentiles {percentiles}"
    print_table(as_frame(last.to_dataset("variant"), "year"), title, decimals=2)


def _usual_horizon(table: xr.DataArray, uncertainty: str) -> int:
    """Far enough to price a life annuity at 65; the bootstrap prices nothing, and reaches less."""
    from xmort.lifetable.survival import horizon_needed

    if uncertainty == "bootstrap":
        return _LEAST_HORIZON
    return max(_LEAST_HORIZON, horizon_needed(table["age"].values, _PENSION_AGE))


_ROWS_OF_YEARS = 3
_MOST_POPULATIONS_BY_YEAR = 4


def life_expectancies(result: xr.Dataset) -> xr.Dataset:
    """At birth and at 65, in a few of the forecast years; lazy if the forecast is."""
    last = result.sizes["year"]
    rows = sorted({0, *(max(last * i // _ROWS_OF_YEARS - 1, 0) for i in range(_ROWS_OF_YEARS + 1))})
    shown, attrs = result.isel(year=rows), {}
    if "paths" in shown:
        shown = shown.isel(level=-1)
        attrs["level"] = shown["level"].item()
    columns = {}
    for age in usual_ages(result["age"].values):
        expectancy = xmort.life_expectancy(shown, age=age).reset_coords(drop=True)
        for part, values in expectancy.items():
            columns[f"e{age}" if part == "point" else f"e{age} {part}"] = values
    return xr.Dataset(columns, attrs=attrs)


def print_life_expectancy(
    result: xr.Dataset, expectancies: xr.Dataset, total: xr.Dataset | None = None
) -> None:
    """``total`` is that of all the populations together."""
    from xmort.core.result import Result

    parsed = Result.parse(result, paths=False)
    basis = f"model {parsed.recipe.label}, from {parsed.origin}{parsed.recipe.later_steps}"
    if "level" in expectancies.attrs:
        basis += f", with {expectancies.attrs['level']:g}% intervals"
    basis += seed_note(result)
    n_populations = math.prod(n for d, n in expectancies.sizes.items() if d not in ("sex", "year"))
    if n_populations <= _MOST_POPULATIONS_BY_YEAR:
        print_table(as_frame(expectancies, "year"), f"Life expectancy: {basis}", decimals=2)
    if total is not None:
        print_table(as_frame(total, "year"), f"All populations together: {basis}", decimals=2)
    if n_populations > 1:
        _print_league(parsed, expectancies.isel(year=-1), basis)


def _print_league(result: "Result", ahead: xr.Dataset, basis: str) -> None:
    """Within each sex, the populations from the longest lived in the last forecast year."""
    observed, year = result.last_observed(), int(ahead["year"])
    assert observed is not None
    columns = {}
    for age in usual_ages(observed.ages):
        columns[f"e{age} {result.origin}"] = observed.life_expectancy(age).reset_coords(drop=True)
        for name in map(str, ahead.data_vars):
            if name.split()[0] == f"e{age}":
                columns[f"{name} {year}" if name == f"e{age}" else name] = ahead[name]
    frame = as_frame(xr.Dataset(columns))
    ranked_by = frame.columns[1]
    frame = frame.sort_values(ranked_by, ascending=False, kind="stable").reset_index()
    for sex, league in frame.groupby("sex") if "sex" in frame else [("", frame)]:
        league = league.drop(columns="sex", errors="ignore")
        league.insert(0, "rank", range(1, len(league) + 1))
        title = ", ".join(filter(None, [f"League table of life expectancy in {year}", str(sex)]))
        print_table(league, f"{title}: {basis}", decimals=2)
