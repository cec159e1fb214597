"""Years that say nothing about the trend: pandemics, wars, and a last year that lacks deaths."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at, qx_from_deaths, survivors
from xmort.models.base import MIN_YEARS, Training, usable_years

# Age bands, and the least standard deviation of a yearly surprise in their log death rate.
# That of young adults is large: their death rates swing for years without any shock.
_OLDER_AGE = 45
_BANDS = ((_OLDER_AGE, np.inf, 0.013), (15, _OLDER_AGE, 0.06))
# A year's weight falls from 1 to 0 between these rises, in standard deviations.
_SUSPECT, _CERTAIN = 2.5, 3.5
# The thresholds for a single member are this many times higher, to keep false alarms rare.
_ALONE = 1.6
# The trend is a line through this many years, and at least 4 rows. 30 rows give the usual scatter.
_TREND_YEARS, _LEAST_TREND_ROWS, _SCALE_ROWS = 10, 4, 30
# The most calendar years that a shock lasts: in the past, and at the end of the data.
_LONGEST, _LONGEST_OPEN = 7, 3
# An excess that outlasts a shock is accepted as a new level gradually, over this many years.
_SETTLING = 2.5
# In standard deviations, the largest fall from which the next year's rise is measured.
_GOOD_YEAR = 1.0
# Shock years keep this weight if too few years would be left without them.
_TOKEN_WEIGHT = 1e-3
# A last year is incomplete if its log death rate is below the lowest that the years before lead
# one to expect, by this much and then by this many standard deviations.
_REAL_FALL, _CHANCE_FALL = 0.05, 3.0
# A scatter that is measured on this many years counts double, and on more years less.
_UNSURE_YEARS = 5
# The most years of improvement that an earlier low is credited with.
_CREDITED_YEARS = 2


def find_outliers(training: Training) -> Floats:
    """Weights (member, year) from 0, for a certain shock, to 1.

    A shock is a sudden rise above the trend of the years before, which lowers life expectancy
    and passes. Years that are missing or already have no weight get 1. Enough years are left to
    fit a model.
    """
    usable = usable_years(training)
    weights = np.ones(usable.shape)
    if usable.all(axis=0).sum() < MIN_YEARS:
        return weights
    for first_age, last_age, least_scale in _BANDS:
        levels = _log_death_rates(training, usable, first_age, last_age)
        least_scale *= np.sqrt(training.step)
        scores = _shock_scores(levels.mean(axis=0), training.step, least_scale, _SUSPECT)
        if len(levels) > 1:
            alone = [
                _shock_scores(row, training.step, least_scale, _SUSPECT * _ALONE) for row in levels
            ]
            scores = np.maximum(scores, np.array(alone) / _ALONE)
        weights = np.minimum(weights, np.interp(scores, [_SUSPECT, _CERTAIN], [1, 0]))
    weights = _lowering_expectancy(weights.round(2), training, usable)
    if (usable & (weights > 0)).all(axis=0).sum() < MIN_YEARS:
        return np.maximum(weights, _TOKEN_WEIGHT)
    return weights


def _lowering_expectancy(weights: Floats, training: Training, usable: Bools) -> Floats:
    """``weights``, with 1 for any run of shock years in which life expectancy never fell."""
    weights = weights.copy()
    for member in np.flatnonzero((weights < 1).any(axis=1)):
        rows = np.flatnonzero(usable[member])
        deaths = training.deaths[member, rows]
        expectancy = life_expectancy_at(deaths, training.ages, int(training.ages[0]))
        starts = np.flatnonzero(weights[member, rows] == 1)
        for run in np.split(np.arange(len(rows)), starts):
            if run.size and (np.diff(expectancy[run]) > 0).all():
                weights[member, rows[run]] = 1
    return weights


def ends_incomplete(training: Training) -> Bools:
    """Whether each member's last year has too few deaths to be the whole year's.

    It is set against the lowest of the years before, so a recovery from a shock is no fall. Periods
    of several years are not judged: in one of them real mortality can halve.
    """
    ages, tables = training.ages, training.deaths[:, -_SCALE_ROWS - 1 :]
    usable = usable_years(training)[:, -_SCALE_ROWS - 1 :]
    judged = usable[:, -1] & (usable.sum(axis=1) >= MIN_YEARS) & (training.step == 1)
    rows = np.flatnonzero(judged)
    judged[rows] = _falls_short(
        _standard_deaths(tables[rows], ages, usable[rows], _OLDER_AGE, np.inf)
    )
    return judged


def counts_end_incomplete(deaths: Floats, exposure: Floats, ages: Ints) -> Bools:
    """The same for yearly counts (..., year, age). Populations are judged apart and as a whole."""
    cells = (..., slice(-_SCALE_ROWS - 1, None), slice(np.searchsorted(ages, _OLDER_AGE), -1))
    died, lived = deaths[cells], exposure[cells]
    known = np.isfinite(died) & (lived > 0)
    usable = np.where(known, died, 0).sum(axis=-1) > 0
    judged = np.array(usable[..., -1] & (usable.sum(axis=-1) >= MIN_YEARS))
    if judged.any():
        # Only the ages that every usable year has, or a gap would pass for a fall.
        known = known & (known | ~usable[..., None]).all(axis=-2, keepdims=True)
        standard = np.where(known, lived, 0).mean(axis=-2, keepdims=True)
        rates = np.divide(died, lived, out=np.zeros(died.shape), where=known)
        expected = (standard * rates)[judged]
        whole = expected.sum(axis=0, keepdims=True)
        judged[judged.copy()] = _falls_short(expected) | _falls_short(whole)
    return judged


def _falls_short(deaths: Floats) -> Bools:
    """From standardised deaths (member, year, age): whether each last year has too few."""
    # Most series stop here, with a last year much like the one before.
    before, last = deaths[:, -2:].sum(axis=-1).T[[0, -1]]
    steady = last >= np.exp(-_REAL_FALL) * before
    if steady.all():
        return ~steady
    falls, scales = np.zeros((2, len(deaths)))
    falls[~steady], scales[~steady] = np.transpose([_last_fall(each) for each in deaths[~steady]])
    # Together the members have less chance in them, so a smaller fall in all of them tells.
    fall, scale = _last_fall(deaths.sum(axis=0))
    together = fall > _REAL_FALL + _CHANCE_FALL * scale and (falls > _REAL_FALL).all()
    return together | (falls > _REAL_FALL + _CHANCE_FALL * scales)


def _last_fall(deaths: Floats) -> tuple[float, float]:
    """From standardised deaths (year, age): the last year's fall in logs, and a year's scatter."""
    totals = deaths.sum(axis=1)
    rows = np.flatnonzero(totals[:-1] > 0)
    if len(rows) < MIN_YEARS - 1 or not totals[-1] > 0:
        return 0.0, 0.0
    levels = np.log(totals[rows])
    changes = np.diff(levels) / np.diff(rows)
    pace = np.median(changes)
    credit = min(pace, 0) * np.minimum(len(totals) - 1 - rows, _CREDITED_YEARS)
    lowest = (levels + credit)[-_TREND_YEARS:].min()
    # A short record may look steady by luck. The scatter over ages shows its chance too.
    between_years = 1.4826 * np.median(np.abs(changes - pace)) / np.sqrt(2)
    shares = (deaths[rows] / totals[rows, None])[-_TREND_YEARS:]
    between_ages = np.sqrt((np.diff(np.diff(shares, axis=0)) ** 2).sum(axis=1).mean() / 4)
    return lowest - np.log(totals[-1]), max(between_years, between_ages) * (
        1 + _UNSURE_YEARS / len(rows)
    )


def recent_improvement(deaths: Floats, ordinary: Bools, ages: Ints, years: Ints) -> float:
    """The yearly fall in the death rate from age 45, over the last ten ordinary years.

    ``deaths`` are one population's (year, age). It is NaN if there are too few years.
    """
    rows = np.flatnonzero(ordinary & ~np.isnan(deaths[:, 0]))
    step = np.diff(years).min(initial=_TREND_YEARS)
    rows = rows[-max(_TREND_YEARS // step, _LEAST_TREND_ROWS - 1) :]
    if len(rows) < _LEAST_TREND_ROWS - 1:
        return np.nan
    totals = _standard_deaths(deaths[rows], ages, ordinary[rows], _OLDER_AGE, np.inf).sum(axis=-1)
    return -np.polyfit(years[rows], np.log(totals), 1)[0] if (totals > 0).all() else np.nan


def _log_death_rates(training: Training, usable: Bools, first_age: int, last_age: float) -> Floats:
    """The band's standardised death rate (member, year), in logs; NaN if nobody died."""
    totals = _standard_deaths(training.deaths, training.ages, usable, first_age, last_age).sum(-1)
    return np.log(np.where(totals > 0, totals, np.nan))


def _standard_deaths(
    deaths: Floats, ages: Ints, usable: Bools, first_age: int, last_age: float
) -> Floats:
    """Deaths (..., year, age) in a band of ages among the survivors of the years' mean table."""
    band = np.flatnonzero((ages[:-1] >= first_age) & (ages[:-1] < last_age))
    deaths = np.where(usable[..., None], deaths, np.nan)
    standard = survivors(np.nanmean(deaths, axis=-2, keepdims=True))[..., band]
    qx = qx_from_deaths(deaths)[..., band]
    return standard * qx / (1 - qx / 2)


def _shock_scores(levels: Floats, step: int, least_scale: float, threshold: float) -> Floats:
    """How many standard deviations each year of a shock stands out; 0 for any other year."""
    scores = np.zeros(len(levels))
    rows = np.flatnonzero(~np.isnan(levels))
    memory = max(_TREND_YEARS // step, _LEAST_TREND_ROWS)
    levels, start, raised = levels.copy(), _LEAST_TREND_ROWS, -1
    while start < len(rows):
        anchors, slopes = _trends(rows, levels[rows], memory)
        surprises = levels[rows[1:]] - anchors[:-1] - slopes[:-1] * np.diff(rows)
        # A forecast across a gap is less sure.
        surprises /= np.diff(rows) ** 0.5
        scales = _local_scales(surprises, least_scale)
        rises = np.flatnonzero((surprises > threshold * scales)[start - 1 :])
        if not rises.size:
            break
        start += rises[0]
        # A return to normal is no shock: count an unusually good year before it as merely good.
        too_good = -surprises[start - 2] - _GOOD_YEAR * scales[start - 2]
        if too_good > 0 and rows[start - 1] != raised:
            raised = rows[start - 1]
            levels[raised] += too_good
            continue
        before, ahead = start - 1, rows[start:]
        ahead = ahead[(ahead - ahead[0]) * step <= max(_LONGEST, step)]
        distance = ahead - rows[before]
        excess = (levels[ahead] - anchors[before] - slopes[before] * distance) / scales[before]
        years_since = (rows[-1] - ahead[0]) * step
        if years_since < _LONGEST_OPEN:
            # At the end of the data. The error of the trend grows with distance, but the years
            # beside a clear shock count with one standard deviation less evidence.
            alone = excess / np.sqrt((1 + distance) / 2)
            excess = np.maximum(alone, np.minimum(excess + 1, alone.max()))
        else:
            # The smallest excess of the following years is a change of level: take it off. For the
            # first years do so by degrees, or one more year of data would overturn the forecast.
            settled = min((years_since + 1 - _LONGEST_OPEN) / _SETTLING, 1)
            first_years = (ahead - ahead[0]) * step < _LONGEST_OPEN
            excess -= max(excess.min(), 0) * np.where(first_years, settled, 1)
        run = excess[np.logical_and.accumulate(excess > threshold)]
        scores[ahead[: len(run)]] = run
        rows = np.delete(rows, np.arange(start, start + len(run)))
        # The year that ends a shock starts no new one, even if it stays above the old trend.
        start += 1
    return scores


def _trends(rows: Ints, levels: Floats, memory: int) -> tuple[Floats, Floats]:
    """The level and slope at each row, from a line through it and the rows just before."""
    padding = np.full(memory - 1, np.nan)
    times = sliding_window_view(np.concatenate([padding, rows]), memory) - rows[:, None]
    values = sliding_window_view(np.concatenate([padding, levels]), memory)
    middle = np.nanmean(times, axis=1)
    centred = times - middle[:, None]
    slopes = np.nansum(centred * values, axis=1) / np.maximum(np.nansum(centred**2, axis=1), 0.5)
    # The level is the mean of the line and the last value, so that it follows a slow turn.
    return (np.nanmean(values, axis=1) - slopes * middle + levels) / 2, slopes


def _local_scales(surprises: Floats, least: float) -> Floats:
    """For each surprise, 1.4826 times the median size of the 30 around it."""
    # The first two come from lines through too few years.
    sizes = np.abs(surprises[2:])
    count = min(_SCALE_ROWS, len(sizes))
    scales = np.maximum(1.4826 * np.median(sliding_window_view(sizes, count), axis=1), least)
    # With few surprises, shrink towards the least scale: the shock may be among them.
    scales *= (least / scales) ** (0.5 * (1 - count / _SCALE_ROWS))
    return scales[np.clip(np.arange(len(surprises)) - 2 - count // 2, 0, len(scales) - 1)]
