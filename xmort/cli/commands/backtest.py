"""``xmort backtest``."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
import xarray as xr

import xmort
from xmort.cli.flags.forecasting import Assumptions, ForecastFlags, assumes, forecasts
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import AgesFlag, age_range, check_output
from xmort.cli.printing import as_frame, print_table, seed_note
from xmort.cli.running import Scheduler, Workers, running
from xmort.core.labels import has_both_sexes, spans
from xmort.errors import ForecastWarning, OptionError, no_warnings

USUAL_MODELS = ("auto", "mlfts", "ufts", "lee-carter", "naive")


@assumes
@forecasts
@reads_tables
def backtest(
    inputs: Inputs,
    flags: ForecastFlags,
    assumptions: Assumptions,
    model: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            "--models",
            metavar="NAME,...",
            help=f"The models to compare. By default {', '.join(USUAL_MODELS)}.",
        ),
    ] = None,
    origins: Annotated[
        str | None,
        typer.Option(metavar="FROM:TO", help="The last training years. By default, the latest."),
    ] = None,
    horizon: Annotated[int, typer.Option(metavar="YEARS", help="How far to forecast.")] = 10,
    window: Annotated[
        int | None, typer.Option(metavar="YEARS", help="Train on a rolling window this long.")
    ] = None,
    ages: AgesFlag = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Save the backtest as NetCDF.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Forecast from past years and rank the models on what happened."""
    import dask

    from xmort.io.archive import check_archive_name

    check_output(out, inputs.files)
    if out is not None:
        check_archive_name(out)
    table = inputs.table()
    names = [name.strip() for text in model or [] for name in text.split(",")]
    options = flags.keywords()
    with warnings.catch_warnings():
        # The evaluation reports the failures that the backtest foresees, with any others.
        warnings.simplefilter("ignore", ForecastWarning)
        result = xmort.backtest(
            inputs.data(),
            assumptions.models(names or usual_models(table, options["uncertainty"])),
            origins=None if origins is None else _origins(origins, table["year"].values.tolist()),
            horizon=horizon,
            window=window,
            quantities=["e65"] if 65 in table["age"] else [],
            **options,
        )
    scores = _scores(result, age_range(ages))  # lazy, so that bad ages are refused before any work
    with running(workers, scheduler), ExitStack() as files:
        if out is not None:
            xmort.save(result, out)
            scores = _scores(files.enter_context(xmort.load(out, lazy=True)), age_range(ages))
        errors, cases = dask.compute(*scores)
    print_ranking(errors, result, f", ages {ages}" if ages else "", cases)
    _print_league(errors)
    if out is not None:
        typer.echo(f"Saved {out}", err=True)


def _scores(tested: xr.Dataset, ages: Any) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The errors by horizon and, if there are models to compare, by origin too."""
    from xmort.evaluation.comparison import cases_to_compare

    cases = cases_to_compare(tested, "kld", ages) if tested.sizes["model"] > 1 else None
    return xmort.evaluate(tested, common_cases=True, ages=ages), cases


def usual_models(table: xr.DataArray, uncertainty: str = "paths") -> list[str]:
    suits = {"mlfts": has_both_sexes(table), "auto": uncertainty != "bootstrap"}
    return [name for name in USUAL_MODELS if suits.get(name, True)]


def print_ranking(
    errors: xr.Dataset, tested: xr.Dataset, ages: str = "", cases: xr.Dataset | None = None
) -> None:
    """The models from best to worst, by their mean over horizons and populations."""
    from xmort.evaluation.comparison import rank_models

    if not errors["n_origins"].any():
        raise OptionError("Nothing can be scored: no forecast that every model made is observed.")
    means = rank_models(errors)
    columns = {"kld x 100": means["kld"] * 100, "jsd x 100": means["jsd"] * 100}
    columns["ex error"] = means["ex_mafe"]
    if "e65_mafe" in means:
        columns |= {"e65 error": means["e65_mafe"], "e65 bias": means["e65_bias"]}
    for level in means["level"].values if "level" in means.dims else []:
        columns[f"coverage {level:g}%"] = means["coverage"].sel(level=level)
    columns["log rate mse"] = means["log_rate_mse"]
    frame = xr.Dataset({name: c.reset_coords(drop=True) for name, c in columns.items()})
    ranked = frame.to_dataframe().reset_index()
    ranked.insert(0, "rank", [f"{rank:g}" if rank > 0 else "-" for rank in means["ranking"].values])
    ranked["log rate mse"] = ranked["log rate mse"].map("{:.4f}".format, na_action="ignore")
    note = "" if cases is None else _add_confidence_set(ranked, cases)
    reach = int(errors["horizon"].where(errors["n_origins"] > 0).max())
    print_table(
        ranked,
        f"Backtest from origins {spans(tested['origin'].values)}, up to {reach} years ahead"
        f"{ages}{seed_note(tested)} (errors of life expectancy are mean absolute, in years)",
    )
    if note:
        typer.echo(note, err=True)


def _add_confidence_set(ranked: Any, cases: xr.Dataset) -> str:
    """Add its columns beside the error that it tests, and return a note if it rules nothing out."""
    from xmort.evaluation.comparison import compare_cases

    populations = [str(dim) for dim in cases.dims if dim not in ("model", "origin", "horizon")]
    with no_warnings():  # the note says it
        compared = compare_cases(cases, over=populations).sel(model=ranked["model"].to_numpy())
    shares = [f"{share:.0%}" for share in compared["share_won"].values]
    ranked.insert(3, "origins won", shares)
    ranked.insert(4, "in 90% set", np.where(compared["in_confidence_set"], "yes", "no"))
    if not compared["in_confidence_set"].all():
        return ""
    return (
        "No model is ruled out of the 90% confidence set. These origins are worth "
        f"{compared['n_independent'].item():.1f} independent ones; more --origins or a shorter "
        "--horizon would tell more."
    )


def _print_league(errors: xr.Dataset) -> None:
    """With several populations, each model's error in each, from the most predictable."""
    from xmort.evaluation.comparison import headline

    error = headline(errors["ex_mafe"], {"sex"} & set(errors.dims))
    if error.size > error.sizes["model"]:
        league = as_frame(error.to_dataset("model")).dropna(how="all")
        league = league.loc[league.min(axis=1).sort_values().index]
        league = league.assign(best=league.idxmin(axis=1)).reset_index()
        league.insert(0, "rank", range(1, len(league) + 1))
        print_table(league, "League table of the ex error, from the most predictable population")


def _origins(text: str, years: list[int]) -> list[int]:
    if not re.fullmatch(r"\d+([:-]\d+)?(,\d+([:-]\d+)?)*", text):
        raise OptionError(f"--origins takes FROM:TO or a list, such as 2006:2021, not {text!r}.")
    origins = []
    for part in text.split(","):
        ends = [int(year) for year in re.split("[:-]", part)]
        if ends[0] > ends[-1]:
            raise OptionError(f"--origins {part} runs backwards.")
        origins += sorted({*ends, *(year for year in years if ends[0] <= year <= ends[-1])})
    return origins
