"""``xmort observed``."""

from pathlib import Path
from typing import Annotated, Any

import typer
import xarray as xr

import xmort
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import check_output, percentages
from xmort.cli.printing import as_frame, print_table
from xmort.core.labels import cause_names, usual_ages
from xmort.errors import OptionError

_RATE_PER = 100_000


@reads_tables
def observed(
    inputs: Inputs,
    age: Annotated[
        list[int] | None,
        typer.Option("--age", metavar="AGE", help="Life expectancy at this age. By default 0, 65."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="chiang, for England's convention in place of xmort's."),
    ] = None,
    standard: Annotated[
        str, typer.Option(metavar="NAME", help="europe-2013, who-2000 or usa-2000.")
    ] = "europe-2013",
    pool_years: Annotated[
        int, typer.Option(metavar="YEARS", help="Add up this many years around each.")
    ] = 1,
    levels: Annotated[
        str, typer.Option(metavar="PERCENT,...", help="The intervals' coverage, or none.")
    ] = "95",
    without_cause: Annotated[
        list[str] | None,
        typer.Option(metavar="CAUSE", help="Leave out a cause of death. Can be repeated."),
    ] = None,
    baseline: Annotated[
        Path | None,
        typer.Option(metavar="FILE.nc", help="A saved forecast to count excess deaths against."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every year's figures: .csv or .xlsx.")
    ] = None,
) -> None:
    """Life expectancy, standardised rates and excess deaths, from deaths and exposures."""
    from xmort.io.export import check_export

    check_output(out, [*inputs.files, *filter(None, [baseline])])
    if out is not None:
        check_export(out, "tidy")
    if baseline is not None and without_cause:
        raise OptionError("--baseline is for all causes, so it cannot go with --without-cause.")
    counts = _all_causes(inputs.read_counts(), without_cause)
    options: dict[str, Any] = {"levels": percentages("levels", levels), "pool_years": pool_years}
    expectancy = xmort.life_expectancy(
        counts, age or list(usual_ages(counts["age"].values)), method=method, **options
    )
    rate = xmort.standardised_rate(counts, standard, **options) * _RATE_PER
    figures = {f"e{x}": _with_point(expectancy.sel(age=x)) for x in expectancy["age"].values}
    figures["rate"] = _with_point(rate)

    pooled = f", pooled over {pool_years} years" * (pool_years > 1)
    pooled += f", without {'; '.join(without_cause)}" if without_cause else ""
    years = {"year": [-1]} if "year" in rate.dims and not inputs.years else {}
    _print(_with_point(expectancy).isel(years), f"Life expectancy{pooled}", "years", 2)
    title = f"Deaths per {_RATE_PER:,}, standardised to {standard}{pooled}"
    _print(figures["rate"].isel(years), title, "rate", 1)
    if baseline is not None:
        forecast = xmort.load(baseline)
        excess = xmort.excess_deaths(counts, forecast, levels=options["levels"] or None)
        _print(excess, f"Excess deaths against {baseline}", "", 0)
        bounds = {name: f"excess_{name}" for name in ("lower", "upper") if name in excess}
        figures["deaths"] = excess.rename(bounds)
    if out is not None:
        parts = [_prefixed(name, part) for name, part in figures.items()]
        xmort.export(xr.merge(parts, join="outer", compat="no_conflicts"), out)
        typer.echo(f"Wrote {out}", err=True)


def _all_causes(counts: xr.Dataset, left_out: list[str] | None) -> xr.Dataset:
    if left_out:
        return xmort.without_cause(counts, left_out)
    dims = [str(name) for name in cause_names(counts["deaths"]) if name in counts.dims]
    return xmort.aggregate(counts, dims) if dims else counts


def _with_point(figures: Any) -> xr.Dataset:
    return figures.to_dataset(name="point") if isinstance(figures, xr.DataArray) else figures


def _prefixed(name: str, figures: xr.Dataset) -> xr.Dataset:
    names = {part: name if part == "point" else f"{name}_{part}" for part in figures}
    return figures.reset_coords(drop=True).drop_attrs().rename(names)


def _print(figures: xr.Dataset, title: str, heading: str, decimals: int) -> None:
    columns = {heading if name == "point" else name: values for name, values in figures.items()}
    if "level" in figures.dims:
        del columns["lower"], columns["upper"]
        for level in figures["level"].values:
            for bound in ("lower", "upper"):
                columns[f"{bound} {level:g}%"] = figures[bound].sel(level=level, drop=True)
    table = xr.Dataset(columns)
    frame = as_frame(table if table.dims else table.expand_dims("row"))
    print_table(frame if table.dims else frame.reset_index(drop=True), title, decimals=decimals)
