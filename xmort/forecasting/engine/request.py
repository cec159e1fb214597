"""Everything that a forecast or a backtest was asked for, checked before any work starts."""

import hashlib
import json
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from xmort.errors import ForecastWarning, ModelError, OptionError, failing_with, warn
from xmort.forecasting.engine.populations import Populations
from xmort.forecasting.engine.windows import Windows
from xmort.kernels.arrays import Ints
from xmort.models.base import DrawPlan, Model, Partition, RandomStreams
from xmort.schema.open_group import ALWAYS_EXTRAPOLATED
from xmort.schema.results import bound_probabilities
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
    _digests: Mapping[str, bytes] = field(init=False)

    def __post_init__(self) -> None:
        check_choice("value of on_error", self.on_error, ("raise", "flag"), OptionError)
        models = {label: self.populations.adapted(model) for label, model in self.models.items()}
        object.__setattr__(self, "models", models)
        # Found once, since a model's settings may list weights for thousands of regions.
        digests = {label: _digest(model.to_dict()) for label, model in models.items()}
        object.__setattr__(self, "_digests", digests)

    @property
    def partitions(self) -> dict[str, Partition]:
        """Those of the regional models, by label."""
        return {label: model.partition for label, model in self.models.items() if model.partition}

    @property
    def forecasts_open_rates(self) -> bool:
        """Whether some model may give the open group a rate of its own, year by year."""
        open_age = self.windows.ages[-1]
        own = any(model.forecasts_open_rate(open_age) for model in self.models.values())
        return own and open_age < ALWAYS_EXTRAPOLATED

    def draw_plan(self, model: Model, cell: int, origin: int) -> DrawPlan | None:
        """How to draw for the group that has ``cell``, if at all."""
        draws = self.draws
        if not (draws.levels and model.simulates):
            return None
        key = self.populations.stream_key(model, cell)
        streams = RandomStreams(draws.seed, (origin % 2**32, key))
        probabilities = tuple(bound_probabilities(draws.levels))
        return DrawPlan(draws.uncertainty, self.steps, draws.n_draws, streams, probabilities)

    def simulation_id(self, label: str, plan: DrawPlan) -> int:
        """Equal for paths that one model made from the same random numbers, which move together."""
        made_by = [self._digests[label].hex(), plan.n_draws, plan.streams.seed, plan.streams.key]
        # 48 bits survive being turned into floats, as an outer join does.
        return int.from_bytes(_digest(made_by)[:6])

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


@contextmanager
def naming(*place: str) -> Iterator[None]:
    """Put the place in front of an error's message."""
    where = ", ".join(filter(None, place))
    try:
        with failing_with(f"Cannot fit {where}"):
            yield
    except np.linalg.LinAlgError as error:
        raise ModelError(f"Cannot fit {where}. {error}") from error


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


def _digest(values: object) -> bytes:
    return hashlib.sha256(json.dumps(values).encode()).digest()


def _checked_levels(levels: float | Iterable[float] | None) -> tuple[float, ...]:
    given = listed(levels)
    for level in given:
        if not isinstance(level, Real) or not 1 < float(level) < 100:
            raise OptionError(
                f"Levels are percentages between 1 and 100, such as 95, not {level!r}."
            )
    return tuple(sorted({int(level) if level % 1 == 0 else float(level) for level in given}))
