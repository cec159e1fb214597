"""Setting the ``status`` of a forecast: whether it failed, and whether it is plausible."""

import numpy as np

from xmort.forecasting.engine.windows import MissingOriginError
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.models.base import Findings, Status, Training, usable_years
from xmort.models.fitting import TooFewYearsError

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
