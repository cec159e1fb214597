"""The ``status`` of a forecast: whether it failed, and whether it is plausible."""

from enum import IntFlag

import numpy as np

from xmort.forecasting.engine.windows import MissingOriginError
from xmort.kernels.arrays import Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.models.base import Prediction, Training
from xmort.models.fitting import TooFewYearsError, usable_years

PLAUSIBLE_YEARS = 2
HEAVY_REPAIR = 0.01


class Status(IntFlag):
    """Archives store these numbers, so they never change. 0 means that nothing is wrong."""

    LIFE_EXPECTANCY_FALLS = 1
    LIFE_EXPECTANCY_JUMPS = 2
    HEAVILY_REPAIRED = 4
    TOO_FEW_YEARS = 8
    NO_DATA_AT_ORIGIN = 16
    FIT_FAILED = 32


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


def plausibility(training: Training, prediction: Prediction) -> Ints:
    """Each member's status, from life expectancy at the first age."""
    # After a shock year, a return to the last ordinary year is no jump.
    weights = np.where(usable_years(training), training.weights, 0)
    years_back = np.argmax(weights[:, ::-1], axis=1)
    ordinary = training.deaths[np.arange(len(weights)), -1 - years_back]
    tables = np.concatenate([training.deaths[:, -1:], ordinary[:, None], prediction.deaths], axis=1)
    expectancy = life_expectancy_at(tables, training.ages, int(training.ages[0]))
    last, ahead = expectancy[:, :2].T, expectancy[:, 2:]
    falls = ahead.min(axis=1) < last.min(axis=0) - PLAUSIBLE_YEARS
    jumps = (ahead[:, 0] > last.max(axis=0) + PLAUSIBLE_YEARS * training.step) | (
        ahead[:, 0] < last.min(axis=0) - PLAUSIBLE_YEARS
    )
    return (
        falls * Status.LIFE_EXPECTANCY_FALLS.value
        + jumps * Status.LIFE_EXPECTANCY_JUMPS.value
        + (prediction.repaired.max(axis=1) > HEAVY_REPAIR) * Status.HEAVILY_REPAIRED.value
    )
