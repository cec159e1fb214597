"""Whether a forecast failed or is implausible: as flags in ``status``, and in words."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.edits import tidied
from xmort.core.labels import FACTOR_COORDS, describe, shortlist, spans, year_step
from xmort.core.recipe import Kind, Recipe, kind_of
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.forecasting.series import BORROW, MissingOriginError
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.models.base import (
    HEAVY_REPAIR,
    MIN_YEARS,
    ZERO_BIAS_YEARS,
    Findings,
    Status,
    Training,
    usable_years,
)
from xmort.models.fitting import TooFewYearsError
from xmort.models.outliers import ends_incomplete

PLAUSIBLE_YEARS = 2
MANY_REPAIRS = 10
COLLAPSE_YEARS, COLLAPSE_SHARE = 10, 0.025
# Peaks are sought from this age, in means over this many ages, which irons out noise.
_FIRST_PEAK_AGE, _PEAK_SMOOTHING = 50, 5
# The lower peak's least height, as a share of the higher; the trough's depth, of the lower peak.
_PEAK_HEIGHT, _TROUGH_DEPTH = 0.25, 0.05


def status_attrs() -> dict[str, object]:
    """The CF convention's description of bit flags."""
    return {
        "long_name": "problems with the forecast; 0 is none",
        "flag_masks": np.array([int(flag) for flag in Status]),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Status),
    }


def failure(error: Exception) -> Status:
    if isinstance(error, TooFewYearsError):
        return Status.TOO_FEW_YEARS
    return Status.NO_DATA_AT_ORIGIN if isinstance(error, MissingOriginError) else Status.FIT_FAILED


def point_status(training: Training, point: Floats, findings: Findings) -> Ints:
    """Each member's flags for its fit and its point forecast (member, step, age)."""
    recent = _recent_tables(training)
    expectancy = _expectancy(np.concatenate([recent, point], axis=1), training)
    lowest, highest = expectancy[:, :2].min(axis=1), expectancy[:, :2].max(axis=1)
    ahead = expectancy[:, 2:]
    falls = ahead.min(axis=1) < lowest - PLAUSIBLE_YEARS
    jumps = (ahead[:, 0] > highest + PLAUSIBLE_YEARS * training.step) | (
        ahead[:, 0] < lowest - PLAUSIBLE_YEARS
    )
    return findings.status | (
        (np.asarray(findings.n_repaired) >= MANY_REPAIRS) * Status.OFTEN_REPAIRED.value
        + falls * Status.LIFE_EXPECTANCY_FALLS.value
        + jumps * Status.LIFE_EXPECTANCY_JUMPS.value
        + _grows_a_second_peak(recent, point, training.ages) * Status.TWO_PEAKS.value
    )


def last_year_status(training: Training) -> Ints:
    """Each member's flag for an incomplete last year: its own, or that of the regions' whole."""
    incomplete = ends_incomplete(training)
    if training.regions is not None:
        incomplete |= np.tile(ends_incomplete(training.regions.whole), len(training.regions.mx))
    return incomplete * Status.INCOMPLETE_LAST_YEAR.value


def draws_status(training: Training, draws: Floats) -> Ints:
    """Each member's flag for draws (member, draw, age) in which life expectancy collapses."""
    floor = _expectancy(_recent_tables(training), training).min(axis=1) - COLLAPSE_YEARS
    collapsed = (_expectancy(draws, training) < floor[:, None]).mean(axis=1)
    return (collapsed > COLLAPSE_SHARE) * Status.PATHS_COLLAPSE.value


def _recent_tables(training: Training) -> Floats:
    """(member, 2, age): the last year, and the last ordinary one, to which a shock may return."""
    weights = np.where(usable_years(training), training.weights, 0)
    years_back = np.argmax(weights[:, ::-1], axis=1)
    ordinary = training.deaths[np.arange(len(weights)), -1 - years_back]
    return np.stack([training.deaths[:, -1], ordinary], axis=1)


def _expectancy(deaths: Floats, training: Training) -> Floats:
    return life_expectancy_at(deaths, training.ages, int(training.ages[0]))


def _grows_a_second_peak(recent: Floats, point: Floats, ages: Ints) -> Bools:
    """Whether adult deaths in the last forecast year dip much more than in the observed ones."""
    single = np.flatnonzero((ages[:-1] >= _FIRST_PEAK_AGE) & (np.diff(ages) == 1))
    if len(single) <= _PEAK_SMOOTHING:
        return np.zeros(len(point), dtype=bool)
    totals = np.concatenate([recent, point[:, -1:]], axis=1)[..., single].cumsum(axis=-1)
    smooth = totals[..., _PEAK_SMOOTHING:] - totals[..., :-_PEAK_SMOOTHING]
    before = np.maximum.accumulate(smooth, axis=-1)
    after = np.maximum.accumulate(smooth[..., ::-1], axis=-1)[..., ::-1]
    lower_peak = np.minimum(before, after)
    high = lower_peak > _PEAK_HEIGHT * before[..., -1:]
    dip = 1 - np.divide(smooth, lower_peak, out=np.ones(smooth.shape), where=high).min(axis=-1)
    return dip[:, -1] > dip[:, :-1].max(axis=1) + _TROUGH_DEPTH


# What a user should know about a result, in words.

DESCRIBED = "described population"
"""A dimension whose labels are whole descriptions, such as ``population=JPN, sex=male``."""

_DEFAULT_MODELS = ("auto", "TrendModel", "regional", "RegionalModel")
_TRY_DEFAULT = 'Try another model (the default, "auto", is the steadiest), '
_TRY_YEARS = "other training years, or year_weights that leave out shock years."
_PROBLEMS = {
    Status.LIFE_EXPECTANCY_FALLS: (
        f"life expectancy falls more than {PLAUSIBLE_YEARS} years below the last observed value"
    ),
    Status.LIFE_EXPECTANCY_JUMPS: (
        f"life expectancy jumps by more than {PLAUSIBLE_YEARS} years in the first year"
    ),
    Status.HEAVILY_REPAIRED: f"negative deaths of more than {HEAVY_REPAIR} were repaired",
    Status.OFTEN_REPAIRED: f"negative deaths were repaired in {MANY_REPAIRS} or more of its years",
    Status.TWO_PEAKS: "the curve of adult deaths grows a second peak",
    Status.PATHS_COLLAPSE: (
        f"more than {COLLAPSE_SHARE:.1%} of the paths lose over {COLLAPSE_YEARS} years of life "
        "expectancy, so the intervals are far too wide"
    ),
}
_BAD_FITS = {
    Status.NOT_CONVERGED: "the search for its parameters did not converge",
    Status.BIASED_BY_ZEROS: (
        "so many ages have no deaths that replacing those zeros moves life expectancy by more "
        f"than {ZERO_BIAS_YEARS} years"
    ),
}
_FAILURES = {
    Status.TOO_FEW_YEARS: f"there are fewer than {MIN_YEARS} training years",
    Status.NO_DATA_AT_ORIGIN: "there are no data for the origin year",
    Status.FIT_FAILED: 'the model could not be fitted (on_error="raise" says why)',
}


def diagnose(result: xr.Dataset) -> list[str]:
    """What was filled, down-weighted, implausible or failed in a forecast or a backtest.

    These are the texts of the warnings, for a result that was lazy or has been saved. A basis that
    was projected with a forecast has that forecast's notes.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    >>> xmort.diagnose(dx.mort.forecast(horizon=10, levels=()))
    []
    """
    if (kind := kind_of(result)) not in (Kind.FORECAST, Kind.BACKTEST, Kind.PROJECTION):
        raise OptionError(
            "diagnose needs the Dataset of a forecast, of a backtest, or of a basis that was "
            "projected with a forecast. A basis from a fixed scale has no fit to diagnose."
        )
    if kind is not Kind.PROJECTION and "status" not in result:
        raise OptionError("diagnose needs the variable `status`, which this result has lost.")
    about_data, about_forecasts = notes_of(result)
    return about_data + about_forecasts


def notes_of(result: xr.Dataset) -> tuple[list[str], list[str]]:
    """The notes on the data and those on the forecasts. Lazy records are computed.

    Only the records are read, so the life tables may have been sliced or dropped.
    """
    names = [name for name in ("training", "year_weight", "status") if name in result]
    ahead = ["year", "horizon", *FACTOR_COORDS]
    records = tidied(result[names]).drop_vars(ahead, errors="ignore").compute()
    about_data = []
    if "training_year" in records.dims:
        records = records.rename(training_year="year")
        if "training" in records:
            last = int(records.coords.get("origin", records["year"]).max())
            about_data += gap_notes(records["training"].sel(year=slice(None, last)))
        if "year_weight" in records:
            weighted = Recipe.parse(result).settings.get("year_weights", ())
            about_data += shock_notes(records["year_weight"], [int(year) for year in weighted])
    if "status" not in records:
        return about_data, []
    return about_data, status_notes(records["status"], model=Recipe.parse(result).label)


def warn_of(about_data: Iterable[str] = (), about_forecasts: Iterable[str] = ()) -> None:
    for note in about_data:
        warn(note, DataWarning)
    for note in about_forecasts:
        warn(note, ForecastWarning)


def gap_notes(series: xr.DataArray) -> list[str]:
    """The years that are missing between a population's first and last."""
    if not np.isnan(series.variable.isel(age=0).values).any():
        return []
    known = series.isel(age=0, drop=True).notnull().transpose(..., "year")
    started = np.logical_or.accumulate(known.values, axis=-1)
    goes_on = np.logical_or.accumulate(known.values[..., ::-1], axis=-1)[..., ::-1]
    gaps = _years_by_place(known.copy(data=started & goes_on & ~known.values))
    return [f'Missing years are interpolated ("auto" passes over them): {gaps}.'] if gaps else []


def shock_notes(year_weight: xr.DataArray, weighted_by_user: list[int]) -> list[str]:
    """The years that lost weight without the user's asking."""
    if not (year_weight.values < 1).any():
        return []
    discounted = (year_weight < 1) & ~year_weight["year"].isin(weighted_by_user)
    shocks = _years_by_place(
        discounted.any([dim for dim in ("model", "origin") if dim in discounted.dims])
    )
    note = (
        f"Years that look like shocks were down-weighted: {shocks}. The variable `year_weight` has "
        'the weights; outliers="keep" (--outliers keep) treats these years like any others.'
    )
    return [note] if shocks else []


def status_notes(
    status: xr.DataArray, *, model: str | None = None, origin: int | None = None, advice: str = ""
) -> list[str]:
    """One note each for an incomplete year, implausible forecasts, unreliable fits and failures.

    ``model`` and ``origin`` stand in for labels that ``status`` does not have. ``advice``
    replaces the usual advice on an implausible forecast, where that cannot be followed.
    """
    models = _labels_where(status, sum(_PROBLEMS), "model", model)
    is_other = models and set(models).isdisjoint(_DEFAULT_MODELS)
    advice = advice or (_TRY_DEFAULT if is_other else "Try ") + _TRY_YEARS
    too_short = (status.values & Status.TOO_FEW_YEARS.value).any() and "origin" not in status.dims
    notes = _incomplete_notes(status, origin)
    for reasons, text in (
        (_PROBLEMS, "Implausible forecast: {}. " + advice),
        (_BAD_FITS, 'Unreliable fit: {}. Try another model: "auto" has no such trouble.'),
        (_FAILURES, "Some forecasts failed and are NaN: {}." + (f" {BORROW}" if too_short else "")),
    ):
        reports = [
            f"{reason}{_where(status, flagged)}"
            for flag, reason in reasons.items()
            if (flagged := status.values & flag.value != 0).any()
        ]
        if reports:
            notes.append(text.format("; ".join(reports)))
    return notes


def _incomplete_notes(status: xr.DataArray, origin: int | None) -> list[str]:
    if not (flagged := status.values & Status.INCOMPLETE_LAST_YEAR.value != 0).any():
        return []
    year = max(_labels_where(status, Status.INCOMPLETE_LAST_YEAR, "origin", origin), default=None)
    name, advice = "The last year", "Leave it out."
    if year is not None:
        name = f"The last year, {year},"
        advice = f"Leave it out, as in .sel(year=slice(None, {year - 1})) or --years :{year - 1}."
    return [
        f"{name} looks incomplete{_where(status, flagged)}: its death rates lie further below the "
        "trend than chance or the end of a shock explains. If deaths are missing, the forecast is "
        f"too optimistic. {advice}"
    ]


def _labels_where(status: xr.DataArray, flags: int, name: str, default: Any) -> list[Any]:
    """The labels ``name`` of the cases that have any of ``flags``."""
    if name not in status.coords:
        return [] if default is None else [default]
    labels = status.coords.variables[name].set_dims(dict(status.sizes))
    return labels.values[status.values & int(flags) != 0].tolist()


def _where(status: xr.DataArray, flagged: Bools) -> str:
    places = [_place(status, index) for index in np.argwhere(flagged)]
    if status.size == 1:
        return f" ({places[0]})" if places[0] else ""
    return f" in {len(places)} of {status.size} cases ({shortlist(places, 4)})"


def _place(array: xr.DataArray, index: np.ndarray | tuple[int, ...]) -> str:
    labels = {dim: array.get_index(dim)[i] for dim, i in zip(array.dims, index, strict=False)}
    return labels[DESCRIBED] if DESCRIBED in labels else describe(labels)


def _years_by_place(marked: xr.DataArray) -> str:
    marked = marked.transpose(..., "year")
    years, step, values = marked["year"].values, year_step(marked), marked.values
    by_place = {index: spans(years[values[index]], step) for index in np.ndindex(values.shape[:-1])}
    if len(set(by_place.values())) == 1 and DESCRIBED not in marked.dims:
        return by_place.popitem()[1]
    mentions = [(text, _place(marked, index)) for index, text in by_place.items() if text]
    return shortlist(f"{text} ({place})" if place else text for text, place in mentions)
