"""The interface between a model and the code that forecasts with it."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.quantiles import quantiles

MIN_YEARS = 7


@dataclass(frozen=True)
class Training:
    """The years up to one origin, for the members (sexes, say) that are fitted together.

    ``deaths`` (member, year, age) holds shares; a missing year is all NaN. Rows are ``step``
    calendar years apart. ``weights`` (member, year) run from 0 to 1. By the time a model sees
    them, a year of weight 0 is missing too, and every member has the first and the last year.
    """

    deaths: Floats
    weights: Floats
    ages: Ints
    step: int = 1


class Prediction(NamedTuple):
    """Valid shares (member, step, age), and the negative deaths (member, step) repaired away."""

    deaths: Floats
    repaired: Floats


@dataclass(frozen=True)
class RandomStreams:
    """Reproducible random numbers for one origin and population.

    The sexes get the same streams even when they are fitted apart. A model keeps them dependent
    by using those numbers to pick or weight past years, counted back from the origin.
    """

    seed: int
    key: tuple[int, ...] = ()

    def child(self, *key: int) -> "RandomStreams":
        return RandomStreams(self.seed, self.key + key)

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.key + key))


class DrawPlan(NamedTuple):
    """How to draw for a forecast, and which quantiles of the draws to take."""

    uncertainty: str
    steps: int
    n_draws: int
    streams: RandomStreams
    probabilities: tuple[float, ...]


class Fitted(ABC):
    """A model fitted to one :class:`Training`. Horizons count its steps."""

    @property
    def n_zeros(self) -> Ints | int:
        """How many zero deaths were replaced in each member."""
        return 0

    @abstractmethod
    def predict(self, steps: int) -> Prediction:
        """The point forecast."""

    @abstractmethod
    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        """Sample paths: for each step in turn, valid shares (member, draw, age)."""

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        """Like :meth:`simulate`, by the paper's bootstrap, whose steps are unrelated."""
        raise ModelError(
            "The paper's bootstrap resamples errors of principal component scores, which this "
            'model does not have. Use uncertainty="paths".'
        )

    def draws(self, plan: DrawPlan) -> Iterator[Floats]:
        """:meth:`simulate` or :meth:`bootstrap`, as ``plan`` says."""
        source = self.simulate if plan.uncertainty == "paths" else self.bootstrap
        return source(plan.steps, plan.n_draws, plan.streams)

    def bounds(self, plan: DrawPlan) -> Floats:
        """(step, probability, member, age) of :meth:`draws`. Override it only to be faster."""
        return np.array([quantiles(deaths, plan.probabilities) for deaths in self.draws(plan)])


class Model(ABC):
    """A frozen description of how to forecast."""

    joint_dim: str
    max_age: int | None

    @property
    @abstractmethod
    def joint(self) -> bool:
        """Whether the members along ``joint_dim`` are fitted together."""

    @property
    def min_members(self) -> int:
        """How many members the data must have along ``joint_dim``."""
        return 1

    @property
    def finds_outliers(self) -> bool:
        """Whether shock years are down-weighted unless the caller says otherwise."""
        return False

    @property
    def memory(self) -> int | None:
        """How many of the last usable years the model looks at, if not all."""
        return None

    @abstractmethod
    def fit(self, training: Training) -> Fitted:
        """Fit to prepared years. Call it through :func:`xmort.models.fitting.fit_model`."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values: its class name under ``"type"``, and its fields."""


def as_json(value: object) -> Any:
    """An object as its class name and fields. What JSON cannot hold is recorded as text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    described = {field.name: as_json(getattr(value, field.name)) for field in fields}
    return {"type": type(value).__name__, **described}
