"""What a forecast or a backtest was asked for, and whether it fits in memory.

Everything here is checked before any work starts.
"""

import hashlib
import json
import math
import re
import secrets
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.core.arguments import as_levels
from xmort.core.labels import (
    OPEN_FACTOR,
    chunked,
)
from xmort.core.result import bound_probabilities
from xmort.core.table import ALWAYS_EXTRAPOLATED
from xmort.errors import ForecastWarning, ModelError, OptionError, TooLargeError, failing_with, warn
from xmort.forecasting.series import Populations, Windows
from xmort.kernels.arrays import Ints
from xmort.memory import memory_limit
from xmort.models.base import DrawPlan, Model, PartsLayout, RandomStreams
from xmort.validation import check_choice, listed, whole_number

_CALENDAR_YEARS = range(1000, 3000)


@dataclass(frozen=True)
class Draws:
    """How intervals are made. With no ``levels`` nothing is drawn."""

    levels: tuple[float, ...]
    n_draws: int
    uncertainty: str
    seed: int

    @property
    def n_made(self) -> int:
        return self.n_draws if self.levels else 0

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
        levels = as_levels(levels)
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
    choices: PartsLayout = field(default_factory=PartsLayout)
    """The variables in which a single model records what its fits chose."""
    _digests: Mapping[str, bytes] = field(init=False)

    def __post_init__(self) -> None:
        check_choice("value of on_error", self.on_error, ("raise", "flag"), OptionError)
        models = {label: self.populations.adapted(model) for label, model in self.models.items()}
        object.__setattr__(self, "models", models)
        # Found once, since a model's settings may list weights for thousands of regions.
        digests = {label: _digest(model.to_dict()) for label, model in models.items()}
        object.__setattr__(self, "_digests", digests)

    @property
    def forecasts_open_rates(self) -> bool:
        """Whether some model may give the open group a rate of its own, year by year."""
        open_age = self.windows.ages[-1]
        modelled = any(model.forecasts_open_rate(open_age) for model in self.models.values())
        return modelled and open_age < ALWAYS_EXTRAPOLATED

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
        ingredients = [
            self._digests[label].hex(),
            plan.n_draws,
            plan.streams.seed,
            plan.streams.key,
        ]
        # 48 bits survive being turned into floats, as an outer join does.
        return int.from_bytes(_digest(ingredients)[:6])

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


PATHS_OPEN_FACTOR = f"paths_{OPEN_FACTOR}"


class Output(NamedTuple):
    """A variable's dimensions for one model, origin and population."""

    sizes: dict[str, int]
    empty: float | int = np.nan


def outputs_of(request: Request) -> dict[str, Output]:
    """The variables that a task returns, in order."""
    horizon, age = {"horizon": request.steps}, {"age": len(request.windows.ages)}
    level = {"level": len(request.draws.levels)}
    quantity = {"quantity": len(request.quantity_ages)}
    path = {"path": request.draws.n_draws * request.keep_paths}
    outputs = {
        "point": Output(horizon | age),
        "lower": Output(level | horizon | age),
        "upper": Output(level | horizon | age),
        "paths": Output(path | horizon | age),
        "quantity_point": Output(quantity | horizon),
        "quantity_lower": Output(quantity | level | horizon),
        "quantity_upper": Output(quantity | level | horizon),
        "year_weight": Output({"training_year": len(request.windows.years)}),
        **dict.fromkeys(("n_repaired", "n_filled", "n_zeros", "status"), Output({}, 0)),
    }
    if request.keep_paths:
        outputs["simulation_id"] = Output({}, 0)
    if request.forecasts_open_rates:
        outputs |= {OPEN_FACTOR: Output(horizon), PATHS_OPEN_FACTOR: Output(path | horizon)}
    for name, part in request.choices.parts.items():
        outputs[name] = Output({dim: len(request.choices.coords[dim][1]) for dim in part.dims})
    return {name: output for name, output in outputs.items() if all(output.sizes.values())}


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
    wanted = []
    for name in listed(quantities):
        match = re.fullmatch(r"e(0|[1-9]\d*)", str(name))
        if not match or int(match[1]) not in ages:
            raise OptionError(
                f"Unknown quantity {name!r}. Give life expectancy at one of the table's ages, "
                f'from "e{ages[0]}" to "e{ages[-1]}".'
            )
        wanted.append(int(match[1]))
    return tuple(dict.fromkeys(wanted))


def _digest(values: object) -> bytes:
    return hashlib.sha256(json.dumps(values).encode()).digest()


# How much work goes into one task, and whether it fits in memory.

# A task should take about this long: enough to outweigh its overhead, and no more.
_TASK_SECONDS = 0.1
_SECONDS_PER_DRAWN_VALUE = 1 / 300e6
_TASK_BYTES = 2**26
# A result is copied once while it is assembled, and temporaries surround each step's draws.
_RESULT_COPIES = 2
_STEP_COPIES = 6
_SERIES_PER_MEMBER = 12


def in_blocks(series: xr.DataArray, request: Request, joint: Sequence[Hashable]) -> xr.DataArray:
    """``series`` chunked into the blocks of populations that tasks take."""
    drawn = max(request.draws.n_made, 1)
    drawing = request.steps * drawn * len(request.windows.ages) * _SECONDS_PER_DRAWN_VALUE
    seconds = sum(drawing + model.fit_seconds for model in request.models.values())
    room = min(int(_TASK_SECONDS / seconds), _TASK_BYTES // _cell_bytes(request))
    room //= math.prod(series.sizes[dim] for dim in joint)
    chunks: dict[Hashable, int] = dict.fromkeys([*joint, "year", "age"], -1)
    for dim in reversed([dim for dim in series.dims if dim not in chunks]):
        largest = max(series.variable.chunksizes[dim]) if series.chunks else series.sizes[dim]
        chunks[dim] = max(1, min(room, largest))
        room //= chunks[dim]
    return chunked(series, chunks)


def check_memory(
    request: Request, n_cells: int, n_members: int, shared_bytes: int, *, lazy: bool
) -> None:
    """Refuse results for ``n_cells`` populations, fitted ``n_members`` at a time, if too big."""
    drawn = request.draws.n_made
    a_step = _STEP_COPIES * len(request.windows.ages) + len(request.windows.years)
    working = 8 * n_members * drawn * (a_step + _SERIES_PER_MEMBER * request.steps)
    needed, limit = (
        _RESULT_COPIES * n_cells * _cell_bytes(request) + working + shared_bytes,
        memory_limit(),
    )
    if needed <= limit:
        return
    remedies = {
        "shorten the horizon": True,
        "lower n_draws": drawn > 0,
        "pass keep_paths=False": request.keep_paths,
        "chunk the table by population and save the lazy result": n_cells > n_members,
    }
    changes = [remedy for remedy, helps in remedies.items() if helps]
    raise TooLargeError(
        f"{'One task of this' if lazy else 'This'} request needs about {needed / 2**30:,.1f} GiB "
        f"of memory, and the limit is {limit / 2**30:,.1f} GiB. To fit, {', or '.join(changes)}."
    )


def _cell_bytes(request: Request) -> int:
    values = sum(math.prod(output.sizes.values()) for output in outputs_of(request).values())
    return 8 * values * len(request.models)
