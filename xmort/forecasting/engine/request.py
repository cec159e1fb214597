"""Everything that a forecast or a backtest was asked for, checked before any work starts."""

import re
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from xmort.errors import ForecastWarning, OptionError, warn
from xmort.forecasting.engine.populations import Populations
from xmort.forecasting.engine.windows import Windows
from xmort.kernels.arrays import Ints
from xmort.models.base import Model
from xmort.validation import check_choice, listed, whole_number

_CALENDAR_YEARS = range(1000, 3000)


@dataclass(frozen=True)
class Draws:
    """How intervals are made. With no ``levels`` nothing is drawn."""

    levels: tuple[float, ...]
    n_draws: int
    uncertainty: str
    seed: int

    @classmethod
    def checked(
        cls,
        models: Mapping[str, Model],
        levels: float | Iterable[float],
        n_draws: int,
        uncertainty: str,
        seed: int | None,
    ) -> "Draws":
        check_choice("uncertainty", uncertainty, ("paths", "bootstrap"), OptionError)
        if seed is None:
            seed = secrets.randbits(31)
        levels = _checked_levels(levels)
        point_only = [label for label, model in models.items() if not model.simulates]
        if levels and point_only:
            warn(
                f"There are no intervals for {', '.join(point_only)}, which gives point forecasts "
                "only. Pass levels=() to ask for none, or see xmort.Fitted.simulate.",
                ForecastWarning,
            )
        return cls(
            levels if len(point_only) < len(models) else (),
            whole_number("n_draws", n_draws, least=2, error=OptionError),
            uncertainty,
            whole_number("seed", seed, least=0, error=OptionError),
        )


@dataclass(frozen=True)
class Request:
    """What every task needs to know."""

    models: Mapping[str, Model]
    populations: Populations
    windows: Windows
    steps: int
    draws: Draws
    on_error: str
    keep_paths: bool = False
    quantity_ages: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        check_choice("value of on_error", self.on_error, ("raise", "flag"), OptionError)

    @property
    def horizons(self) -> Ints:
        return np.arange(1, self.steps + 1) * self.windows.step

    def settings(self) -> dict[str, object]:
        """The options as JSON values, with the dimensions along which paths are joint."""
        together = {"sex", *(dim for model in self.models.values() for dim in model.joint_dims)}
        return {
            "horizon": self.steps * self.windows.step,
            "levels": list(self.draws.levels),
            "n_draws": self.draws.n_draws,
            "uncertainty": self.draws.uncertainty,
            "seed": self.draws.seed,
            **self.windows.settings(),
            "on_error": self.on_error,
            "joint_dims": sorted(together),
        }


def count_steps(horizon: int, windows: Windows) -> int:
    """How many periods lie within ``horizon`` calendar years."""
    horizon = whole_number("horizon", horizon, error=OptionError)
    step, last_year = windows.step, int(windows.years[-1])
    if horizon in _CALENDAR_YEARS and last_year in _CALENDAR_YEARS:
        advice = f" To forecast to {horizon}, give horizon={horizon - last_year}."
        raise OptionError(
            f"The horizon is a number of years, not a calendar year, and the data end in "
            f"{last_year}.{advice if horizon > last_year else ''}"
        )
    if horizon < step:
        raise OptionError(
            f"The years are {step} apart, so the horizon, in calendar years, must be at least "
            f"{step}, not {horizon}."
        )
    return horizon // step


def quantity_ages(quantities: str | Iterable[str], ages: Ints) -> tuple[int, ...]:
    """65 for ``"e65"``, and so on."""
    found = []
    for name in listed(quantities):
        match = re.fullmatch(r"e(0|[1-9]\d*)", str(name))
        if not match or int(match[1]) not in ages:
            raise OptionError(
                f"Unknown quantity {name!r}. Give life expectancy at one of the table's ages, "
                f'from "e{ages[0]}" to "e{ages[-1]}".'
            )
        found.append(int(match[1]))
    return tuple(dict.fromkeys(found))


def _checked_levels(levels: float | Iterable[float] | None) -> tuple[float, ...]:
    given = listed(levels)
    for level in given:
        if not isinstance(level, Real) or not 1 < float(level) < 100:
            raise OptionError(
                f"Levels are percentages between 1 and 100, such as 95, not {level!r}."
            )
    return tuple(sorted({int(level) if level % 1 == 0 else float(level) for level in given}))
