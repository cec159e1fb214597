"""Find shock years: pandemics and wars, which say nothing about the trend."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import qx_from_deaths, survivors
from xmort.models.base import MIN_YEARS, Training, usable_years

# Age bands, and the least standard deviation of a yearly surprise in their log death rate.
# That of young adults is large: their death rates swing for years without any shock.
_BANDS = ((45, np.inf, 0.013), (15, 45, 0.06))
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


def find_outliers(training: Training) -> Floats:
    """Weights (member, year) from 0, for a certain shock, to 1.

    A shock is a sudden rise above the trend of the years before, which passes. Years that are
    missing or already have no weight get 1. Enough years are left to fit a model.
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
    weights = weights.round(2)
    if (usable & (weights > 0)).all(axis=0).sum() < MIN_YEARS:
        return np.maximum(weights, _TOKEN_WEIGHT)
    return weights


def _log_death_rates(training: Training, usable: Bools, first_age: int, last_age: float) -> Floats:
    """Deaths in the band among the survivors of the mean table (member, year); NaN if none."""
    starts = training.ages[:-1]
    band = np.flatnonzero((starts >= first_age) & (starts < last_age))
    deaths = np.where(usable[..., None], training.deaths, np.nan)
    standard = survivors(np.nanmean(deaths, axis=1, keepdims=True))[..., band]
    qx = qx_from_deaths(deaths)[..., band]
    totals = (standard * qx / (1 - qx / 2)).sum(axis=-1)
    return np.log(np.where(totals > 0, totals, np.nan))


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
