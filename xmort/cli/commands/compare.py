"""``xmort compare``."""

import datetime
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer
import xarray as xr

import xmort
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import AgesFlag, age_range, check_output, fraction
from xmort.cli.printing import as_frame, print_table
from xmort.core.recipe import Kind, kind_of
from xmort.errors import DataWarning, OptionError, warn

if TYPE_CHECKING:
    import pandas as pd

_PICTURE_FORMATS = (".png", ".svg", ".pdf")


@reads_tables
def compare(
    saved: Annotated[
        Path,
        typer.Argument(metavar="OLD", help="A saved forecast, or someone else's projection."),
    ],
    inputs: Inputs,
    age: Annotated[
        int | None, typer.Option(metavar="N", help="The annuitant's age. By default 65.")
    ] = None,
    term: Annotated[
        str | None,
        typer.Option(metavar="YEARS|life", help="By default, as long as both forecasts reach."),
    ] = None,
    rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Annual interest. By default 3%.")
    ] = None,
    year: Annotated[
        int | None,
        typer.Option("--year", metavar="YEAR", help="Of purchase. By default the first shared."),
    ] = None,
    ages: AgesFlag = None,
    beside: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Score this projection too. Repeat it for each file."),
    ] = None,
    projected_from: Annotated[
        int | None,
        typer.Option(
            metavar="YEAR", help="A projection's first year, if its file has earlier ones."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw their life expectancies.")
    ] = None,
) -> None:
    """Score a forecast or a projection on newer life tables, or set it beside a saved forecast."""
    from xmort.io.archive import is_archive

    check_output(plot, [saved, *inputs.files, *(beside or [])])
    if plot is not None and plot.suffix.lower() not in _PICTURE_FORMATS:
        raise OptionError(f"--plot takes a name that ends in {' or '.join(_PICTURE_FORMATS)}.")
    contract: dict[str, Any] = {"age": age, "term": term, "rate": rate, "year": year}
    contract = {name: value for name, value in contract.items() if value is not None}
    old: Any
    if is_archive(saved) or (saved.suffix == ".nc" and not saved.exists()):
        old, new = xmort.load(saved), inputs.archive()
    else:
        # Beside a saved forecast, every flag that says how to read is for the projection.
        new = Inputs(inputs.files).archive()
        source = _selecting([saved], inputs) if new is None else replace(inputs, files=[saved])
        old = _projection(source, projected_from)
    for path, kind in ((saved, kind_of(old)), (inputs.files[0], kind_of(new))):
        if kind in (Kind.BACKTEST, Kind.FIT, Kind.EVALUATION, Kind.EXPERIENCE):
            raise OptionError(f"{path} is a saved {kind}; compare takes forecasts.")

    drawn: Any
    if new is not None:
        if ages or beside:
            raise OptionError("--ages and --beside apply only to scoring on newer life tables.")
        drawn, others = new, {saved.stem: old}
        result = xmort.compare_forecasts(*_priceable(old, new), **_parsed(contract))
        print_changes(result)
    elif contract:
        raise OptionError(f"--{next(iter(contract))} applies only to two saved forecasts.")
    else:
        result = _score(old, inputs, ages)
        origin, theirs = int(result["origin"]), None
        drawn, others = old, {"observed since": inputs.table().sel(year=slice(origin + 1, None))}
        if kind_of(old) in (Kind.TABLE, Kind.FIGURES):
            drawn, others = inputs.table(), {saved.stem: old}
        if beside:
            projection = _projection(_selecting(beside, inputs), projected_from or origin + 1)
            others[beside[0].stem], theirs = projection, _score(projection, inputs, ages)
        print_scores(result, theirs)
        result = result if theirs is None else theirs
    if plot is not None:
        _draw(plot, drawn, others, [int(name[1:]) for name in quantities_in(result)])
        typer.echo(f"Saved {plot}", err=True)


def _selecting(files: list[Path], inputs: Inputs) -> Inputs:
    """Of the flags that say how to read the observations, those that suit a projection too."""
    return Inputs(files, sex=inputs.sex, population=inputs.population)


def _projection(source: Inputs, first_year: int | None) -> Any:
    """The life tables in the files, or failing those their life expectancies."""
    inspection = source.inspect()
    only_expectancy = inspection.table is None and "ex" in inspection.quantities
    data = source.own_columns()["ex"] if only_expectancy else source.table()
    if "year" in data.dims and not (data := data.sel(year=slice(first_year, None))).sizes["year"]:
        raise OptionError(f"{source.files[0]} has no year from {first_year} on.")
    return data


def _score(forecast: Any, inputs: Inputs, ages: str | None) -> xr.Dataset:
    scores = xmort.score_forecast(forecast, inputs.data(), ages=age_range(ages))
    if int(scores["year"].max()) > datetime.date.today().year:
        warn(
            f"{inputs.files[0]} is scored as if observed, but runs into the future. To set a "
            "projection beside a saved forecast, name the projection first.",
            DataWarning,
        )
    return scores


def _priceable(*forecasts: Any) -> list[Any]:
    """Abridged or five-yearly forecasts, carried to single ages and years."""
    from xmort.evaluation.projections import as_forecast, is_expectancy
    from xmort.evaluation.vintages import why_no_price

    both = [as_forecast(forecast, "OLD") for forecast in forecasts]
    if any(map(is_expectancy, both)) or not any(map(why_no_price, both)):
        return list(forecasts)
    warn("The forecasts were interpolated to single ages and years, for the price.", DataWarning)
    return [xmort.interpolate_years(xmort.ungroup(forecast)) for forecast in forecasts]


def _parsed(contract: dict[str, Any]) -> dict[str, Any]:
    parsed = dict(contract)
    if "rate" in contract:
        parsed["rate"] = fraction("rate", contract["rate"])
    if (term := contract.get("term")) is not None:
        if term != "life" and not term.isdecimal():
            raise OptionError(f"--term takes a number of years, or life, not {term!r}.")
        parsed["term"] = None if term == "life" else int(term)
    return parsed


def _draw(path: Path, data: Any, others: dict[str, Any], ages: list[int]) -> None:
    from matplotlib import pyplot

    from xmort.io.atomic import replacing

    pyplot.switch_backend("agg")
    xmort.plot.fan(data, age=ages, beside=others)
    with replacing(path) as partial:
        pyplot.savefig(partial, format=path.suffix.lower()[1:], dpi=160)
    pyplot.close()


_ROWS_OF_YEARS = 4


def quantities_in(result: xr.Dataset) -> list[str]:
    names = (str(name).removesuffix("_point") for name in result if str(name).endswith("_point"))
    return [name for name in names if name != "annuity"]


def _in_words(quantity: str) -> str:
    return f"Life expectancy at {int(quantity[1:]) or 'birth'}"


def print_scores(scores: xr.Dataset, theirs: xr.Dataset | None = None) -> None:
    """Year by year, with the scores of someone else's projection in further columns."""
    scores = scores.swap_dims(horizon="year")
    theirs = xr.Dataset() if theirs is None else theirs.swap_dims(horizon="year")
    widest = scores.isel(level=-1, missing_dims="ignore")
    for name in quantities_in(scores):
        title = f"{_in_words(name)}, as forecast from {scores['origin'].item()}"
        parts = {"observed": "observed", "forecast": "point", "error": "bias"}
        if f"{name}_lower" in scores:
            parts |= {"lower": "lower", "upper": "upper", "inside": "coverage"}
            title += f", with {widest['level'].item():g}% intervals"
        columns = {heading: widest[f"{name}_{part}"] for heading, part in parts.items()}
        if name in quantities_in(theirs):
            columns |= {"projection": theirs[f"{name}_point"], "its error": theirs[f"{name}_bias"]}
        frame = _by_year(columns)
        if "inside" in frame:
            frame["inside"] = frame["inside"].map({1: "yes", 0: "no"})
        print_table(frame, title, decimals=2)
    if "kld" not in scores:
        return
    columns = {"kld x 100": scores["kld"] * 100, "ex error": scores["ex_mafe"]}
    for level in scores["level"].values if "coverage" in scores else []:
        columns[f"coverage {level:g}%"] = scores["coverage"].sel(level=level, drop=True)
    if "kld" in theirs:
        columns["projection's kld x 100"] = theirs["kld"] * 100
        columns["its ex error"] = theirs["ex_mafe"]
    ages = scores.attrs.get("ages")
    print_table(_by_year(columns), f"Errors over ages {ages}" if ages else "Errors over all ages")


def _by_year(columns: dict[str, xr.DataArray]) -> "pd.DataFrame":
    plain = [column.reset_coords(drop=True).rename(name) for name, column in columns.items()]
    return as_frame(xr.merge(plain, join="left"), "year")


def print_changes(changes: xr.Dataset) -> None:
    for vintage in changes["vintage"].values:
        one = changes.sel(vintage=vintage)
        typer.echo(f"{vintage}: model {one['model'].item()}, from {one['origin'].item()}")
    typer.echo()
    rows = np.unique(np.linspace(0, changes.sizes["year"] - 1, _ROWS_OF_YEARS).round().astype(int))
    for name in quantities_in(changes):
        columns = _old_and_new(changes.isel(year=rows), name)
        print_table(as_frame(columns, "year"), _in_words(name), decimals=2)
    if "annuity_point" in changes:
        columns = _old_and_new(changes, "annuity")
        columns["change %"] = 100 * changes["annuity_relative_change"]
        term = changes["term"].item()
        print_table(
            as_frame(columns.expand_dims(age=[changes["age"].item()]), "age"),
            f"Annuity of 1 a year in arrears, for {'life' if np.isinf(term) else f'{term} years'}, "
            f"bought in {changes['purchase_year'].item()}, at {100 * changes['rate'].item():g}%",
        )


def _old_and_new(changes: xr.Dataset, name: str) -> xr.Dataset:
    columns = changes[f"{name}_point"].reset_coords(drop=True).to_dataset("vintage")
    return columns.assign(change=changes[f"{name}_change"].reset_coords(drop=True))
