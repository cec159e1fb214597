"""The interface between a model and the code that forecasts with it.

A :class:`Model` is fitted to a :class:`Training`, and returns a :class:`Fitted`.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths
from xmort.kernels.quantiles import quantiles
from xmort.validation import check_choice

MIN_YEARS = 7
"""The fewest training years for any model: exponential smoothing needs that many."""


class CountArrays(NamedTuple):
    """Numbers of deaths and person-years lived, each (member, year, age); NaN where unknown."""

    deaths: Floats
    exposure: Floats


class Regions(NamedTuple):
    """How members add up to a whole. They come region by region, each with the whole's members."""

    dim: str
    whole: Training
    whole_mx: Floats
    """The whole's rates (member, year, age), with the open group's own."""
    open_factor: Floats
    """The factor (member) on the open group's hazard in the whole's forecast."""
    mx: Floats
    """The regions' rates (region, member, year, age), with the open group's own."""
    shares: Floats
    """The regions' weights, likewise. They sum to 1 over regions."""

    @property
    def usable(self) -> Bools:
        """(member, year): the whole was observed, and has some weight."""
        return usable_years(self.whole)

    def cut(self, rows: slice) -> Regions:
        """A run of the years."""
        return self._replace(
            whole=self.whole.cut(rows),
            whole_mx=self.whole_mx[:, rows],
            mx=self.mx[:, :, rows],
            shares=self.shares[:, :, rows],
        )


@dataclass(frozen=True)
class Training:
    """The years up to one origin, for the members (sexes, say) that are fitted together.

    Every member has the first and the last year. A year between them that is missing, or has a
    weight of 0, is NaN at every age.

    Examples
    --------
    >>> deaths = np.full((1, 3, 2), 0.5)
    >>> training = xmort.Training(deaths, np.ones((1, 3)), np.array([0, 50]), first_year=2000)
    >>> training.future_years(2)
    array([2003, 2004])
    """

    deaths: Floats
    """Life-table deaths (member, year, age), as shares that sum to 1 over age."""
    weights: Floats
    """How much each (member, year) should count, from 0 to 1."""
    ages: Ints
    """The start of each age group. The last group is open."""
    step: int = 1
    """The calendar years from one row to the next."""
    first_year: int = 0
    labels: Sequence[Mapping[str, Any]] = ()
    """Each member's labels, such as ``{"population": "JPN", "sex": "male"}``."""
    counts: CountArrays | None = None
    """``counts.deaths`` and ``counts.exposure`` (member, year, age), if the input had them."""
    shocks: Floats | None = None
    """How surely each (member, year) is a shock, from 0 to 1, if shocks were looked for."""
    regions: Regions | None = None
    """The whole that the members add up to. Only the built-in regional models get it."""

    @property
    def years(self) -> Ints:
        """The calendar year of each row."""
        return self.first_year + self.step * np.arange(self.deaths.shape[1])

    @property
    def mx(self) -> Floats:
        """Central death rates (member, year, age). In a small population, some are 0."""
        return mx_from_deaths(self.deaths, self.ages)

    def future_years(self, steps: int) -> Ints:
        """The calendar years of the next ``steps`` rows."""
        return self.years[-1] + self.step * np.arange(1, steps + 1)

    def deaths_from_mx(self, mx: Floats) -> Floats:
        """Shares of deaths from central death rates (..., age) at these ages."""
        return deaths_from_mx(mx, self.ages)

    def select(self, members: Sequence[int]) -> Training:
        """Some of the members."""
        labels = [self.labels[member] for member in members] if self.labels else ()
        return replace(self._indexed(list(members)), labels=labels, regions=None)

    def cut(self, rows: slice) -> Training:
        """A run of the years."""
        first_year, regions = int(self.years[rows][0]), self.regions and self.regions.cut(rows)
        return replace(self._indexed((slice(None), rows)), first_year=first_year, regions=regions)

    def _indexed(self, index: Any) -> Training:
        return replace(
            self,
            deaths=self.deaths[index],
            weights=self.weights[index],
            counts=self.counts and CountArrays(*(values[index] for values in self.counts)),
            shocks=None if self.shocks is None else self.shocks[index],
        )


def observed_mx(training: Training) -> Floats:
    """Death rates (member, year, age). Those of regions have the open group's own rate."""
    return training.mx if training.regions is None else np.concatenate(training.regions.mx)


def usable_years(training: Training) -> Bools:
    """(member, year): observed, and with some weight."""
    return ~np.isnan(training.deaths[..., 0]) & (training.weights > 0)


HEAVY_REPAIR = 0.01
"""The negative deaths in one year of a point forecast that make it ``HEAVILY_REPAIRED``."""
ZERO_BIAS_YEARS = 0.1
"""The change in life expectancy from replacing zeros that makes a fit ``BIASED_BY_ZEROS``."""


class Status(IntFlag):
    """Archives store these numbers, so they never change. 0 means that nothing is wrong."""

    LIFE_EXPECTANCY_FALLS = 1
    LIFE_EXPECTANCY_JUMPS = 2
    HEAVILY_REPAIRED = 4
    TOO_FEW_YEARS = 8
    NO_DATA_AT_ORIGIN = 16
    FIT_FAILED = 32
    NOT_CONVERGED = 64
    BIASED_BY_ZEROS = 128
    TWO_PEAKS = 256
    PATHS_COLLAPSE = 512
    OFTEN_REPAIRED = 1024
    INCOMPLETE_LAST_YEAR = 2048


class Findings(NamedTuple):
    """What a fit had to mend or could not do: a number for each member, or one for all."""

    n_zeros: Ints | int = 0
    """Zero deaths that were replaced."""
    n_repaired: Ints | int = 0
    """Years of the point forecast whose negative deaths were repaired."""
    status: Ints | int = 0
    """A sum of :class:`Status` flags."""


# A model's own variables in a fit. A lazy result must know its shape before anything is fitted,
# so the model declares a PartsLayout, and each fit gives Parts that are placed by label.


class PartType(NamedTuple):
    """One variable of a fit, for one member."""

    dims: tuple[str, ...]
    attrs: Mapping[str, str] = {}
    empty: Any = np.nan
    """The value, and so the dtype, where a fit gives none."""


class PartsLayout(NamedTuple):
    """The variables that a model adds to a fit."""

    parts: Mapping[str, PartType] = {}
    coords: Mapping[str, tuple[str, np.ndarray]] = {}
    """Each new coordinate's dimension and labels. ``age`` may keep only some ages."""


class Part(NamedTuple):
    """Values (member, ...) of one variable."""

    values: np.ndarray
    labels: Mapping[str, np.ndarray] = {}
    """The labels along any dimension that the values do not span whole. Years are the training
    years unless given."""


@dataclass(frozen=True)
class RandomStreams:
    """Reproducible random numbers for one origin and population.

    The sexes get the same streams even when they are fitted apart. A model keeps them dependent
    by using those numbers to pick or weight past years, counted back from the origin.
    """

    seed: int
    key: tuple[int, ...] = ()

    def child(self, *key: int) -> RandomStreams:
        return RandomStreams(self.seed, self.key + key)

    def generator(self, *key: int) -> np.random.Generator:
        """A new generator, which gives the same numbers for the same ``key``."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.key + key))


class DrawPlan(NamedTuple):
    """How to draw for a forecast, and which quantiles of the draws to take."""

    uncertainty: str
    steps: int
    n_draws: int
    streams: RandomStreams
    probabilities: tuple[float, ...]


class Partition(NamedTuple):
    """A model's statement that its members along ``dim`` are regions that add up to a whole.

    Such a model is fitted once to all regions, with ``Training.regions``, on untrimmed years.
    """

    dim: str
    whole: Model
    """The model for the whole."""
    weights: Any = None
    """The user's weights for the regions, if any."""
    splits: bool = False
    """Whether its fit has :meth:`Fitted.select`, so that tasks can take a few regions each."""
    observed: str | None = None
    """The whole's own life table or counts as JSON, to use in place of the regions' sum."""


class Fitted(ABC):
    """A model fitted to one :class:`Training`. Subclass it and define :meth:`predict`.

    Step 1 is the row after the last training year.

    Examples
    --------
    >>> class LastYear(xmort.Fitted):
    ...     def __init__(self, training):
    ...         self.deaths = training.deaths[:, -1:]
    ...
    ...     def predict(self, steps):
    ...         return self.deaths.repeat(steps, axis=1)
    >>> training = xmort.Training(np.full((1, 3, 2), 0.5), np.ones((1, 3)), np.array([0, 50]))
    >>> LastYear(training).predict(10).shape
    (1, 10, 2)
    """

    @abstractmethod
    def predict(self, steps: int) -> Floats:
        """The point forecast (member, step, age), as shares of deaths that sum to 1 over age."""

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        """Sample paths: for each step in turn, yield shares (member, draw, age).

        Take all random numbers from ``streams.generator()``, and set the model's ``simulates``.
        """
        raise ModelError(f"The model sets `simulates`, but {type(self).__name__} has no simulate.")

    def fitted_mx(self) -> Floats | None:
        """The model's death rates (member, year, age) in the training years.

        Without it, :func:`xmort.fit` uses forecasts of each year from the years before.
        """
        return None

    # The rest serves the built-in models, and is not part of the public interface.

    def findings(self, steps: range) -> Findings:
        """What was mended or went wrong in the fit, and at these steps (from 0) of its forecast."""
        return Findings()

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        """The values of the variables that :meth:`Model.layout` or ``choices`` declared."""
        return {}

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        """Like :meth:`simulate`, by the paper's bootstrap, whose steps are unrelated."""
        raise ModelError(
            "The paper's bootstrap resamples errors of principal component scores, which this "
            'model does not have. Use uncertainty="paths".'
        )

    def draws(self, plan: DrawPlan) -> Iterator[Floats]:
        """:meth:`simulate` or :meth:`bootstrap`, as ``plan`` says."""
        source = self.simulate if plan.uncertainty == "paths" else self.bootstrap
        drawn = iter(source(plan.steps, plan.n_draws, plan.streams))
        for step in range(plan.steps):
            deaths = next(drawn, None)
            if deaths is None or deaths.ndim != 3 or deaths.shape[1] != plan.n_draws:
                raise ModelError(
                    f"simulate must yield {plan.steps} arrays (member, draw, age), each with "
                    f"{plan.n_draws} draws."
                )
            if step == 0:
                check_shares(deaths, "A draw")
            yield deaths

    def bounds(self, plan: DrawPlan) -> Floats:
        """(step, probability, member, age) of :meth:`draws`. Override it only to be faster."""
        return np.array([quantiles(deaths, plan.probabilities) for deaths in self.draws(plan)])

    def open_factors(self, steps: int) -> Floats | None:
        """Factors (member, step) on the open group's hazard, if the model forecasts its rate."""
        return None

    def draws_and_open_factors(self, plan: DrawPlan) -> Iterator[tuple[Floats, Floats | None]]:
        """:meth:`draws`, each with :meth:`open_factors` (member, draw): by default the point's."""
        factors = self.open_factors(plan.steps)
        for step, deaths in enumerate(self.draws(plan)):
            yield deaths, None if factors is None else factors[:, step, None]

    def baseline(self, training: Training) -> Training:
        """The tables and the year weights against which the forecast's status is judged."""
        return training

    def prepared(self, steps: int, plan: DrawPlan | None) -> Fitted:
        """The fit, with the work done that all its members share in this one forecast."""
        return self

    def select(self, members: Sequence[int]) -> Fitted:
        """The :meth:`prepared` fit for some of its regions, if the model's partition ``splits``."""
        return self


class Model(ABC):
    """How to forecast: the base of every model. Subclass it and define :meth:`fit`.

    Tasks call a model from several threads, so it must not change. Make it a frozen dataclass:
    results record its fields. A class attribute replaces any of the defaults below.

    Examples
    --------
    >>> class LastTenYears(xmort.Model):
    ...     def fit(self, training):
    ...         return xmort.TrendModel().fit(training.cut(slice(-10, None)))
    >>> xmort.datasets.usa().mort.forecast(LastTenYears(), horizon=5, levels=()).sizes["year"]
    5
    """

    joint_dim: str | tuple[str, ...] = "sex"
    """The dimension, or dimensions, whose members are fitted or at least simulated together."""
    max_age: int | None = 110
    """Older ages are pooled into the open group. None keeps them all."""

    @abstractmethod
    def fit(self, training: Training) -> Fitted:
        """Fit to the years up to one origin."""

    @property
    def joint(self) -> bool:
        """Whether :meth:`fit` gets all members of ``joint_dim`` at once. By default, one a call."""
        return False

    @property
    def simulates(self) -> bool:
        """Whether the fit has :meth:`Fitted.simulate`. By default there are no intervals."""
        return False

    @property
    def needs_counts(self) -> bool:
        """Whether the model needs deaths and exposures. By default a life table will do."""
        return False

    @property
    def finds_outliers(self) -> bool:
        """Whether shock years lose weight unless the caller says otherwise. By default, no."""
        return False

    @property
    def fit_seconds(self) -> float:
        """Roughly how long one population's fit takes, which sets how many share a task."""
        return 0.1

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values, which ``forecast`` and ``backtest`` accept in its place."""
        return {"type": type(self).__name__, **as_json(_fields(self) or vars(self))}

    # The rest serves the built-in models, and is not part of the public interface.

    @property
    def joint_dims(self) -> tuple[str, ...]:
        return (self.joint_dim,) if isinstance(self.joint_dim, str) else tuple(self.joint_dim)

    @property
    def min_members(self) -> int:
        """How many members the data must have along ``joint_dim``."""
        return 1

    @property
    def memory(self) -> int | None:
        """How many of the last usable years the model looks at, if not all."""
        return None

    @property
    def reads_shocks(self) -> bool:
        """Whether shock years keep their data, and their place at the end, even with no weight."""
        return False

    @property
    def lets_shocks_fade(self) -> bool:
        """Whether a forecast made during a shock starts with its excess deaths, which then fade."""
        return False

    @property
    def reads_counts(self) -> bool:
        """Whether the fit uses deaths and exposures where there are some, even if it needs none."""
        return self.needs_counts or self.partition is not None

    @property
    def accepts_sparse_counts(self) -> bool:
        """Whether it can use a year whose counts are too few to make a life table."""
        return self.partition is not None

    @property
    def smooths(self) -> bool:
        """Whether its fitted rates make a better life table than the observed rates do."""
        return False

    @property
    def choices(self) -> PartsLayout:
        """The settings that each fit chooses for itself, which forecasts record too."""
        return PartsLayout()

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        """The variables that the model adds to a fit to these years and ages."""
        return self.choices

    @property
    def partition(self) -> Partition | None:
        """How the members add up to a whole, if the model forecasts regions from their whole."""
        return None

    def forecasts_open_rate(self, open_age: int) -> bool:
        """Whether a fit to data with this open group may have :meth:`Fitted.open_factors`."""
        return self.partition is not None

    def of_whole(self) -> Model:
        """The model that it implies for the regions' total. Only a regional model's is another."""
        return self

    def on_dims(self, dims: Sequence[str]) -> Model:
        """The model for data that have these dimensions beside year and age."""
        return self


def named_model(model: str | Model, presets: Mapping[str, Model]) -> Model:
    """A model from itself, or from its name among ``presets``."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"Pass a model, not its class: {model.__name__}().")
    check_choice("model", model, presets)
    return presets[model]


def checked_joint_dim(joint_dim: object) -> str | tuple[str, ...]:
    """A model's ``joint_dim``, in a form that can be compared and hashed."""
    dims = tuple(joint_dim) if isinstance(joint_dim, list | tuple) else (joint_dim,)
    if not all(isinstance(dim, str) for dim in dims) or len(set(dims)) < len(dims):
        raise ModelError(f"`joint_dim` must name a dimension, or list several, not {joint_dim!r}.")
    return dims[0] if len(dims) == 1 else dims


def check_shares(deaths: Floats, what: str) -> None:
    if not (deaths.min() >= 0 and np.abs(deaths.sum(axis=-1) - 1).max() < 1e-8):
        raise ModelError(f"{what} is not a life table: shares of deaths that add up to 1.")


def as_json(value: object) -> Any:
    """An object as its class name and fields. What JSON cannot hold is recorded as text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, Model):
        return value.to_dict()
    described = as_json(_fields(value))
    # The default text holds a memory address, which would differ from run to run.
    if not dataclasses.is_dataclass(value) and " at 0x" not in repr(value):
        described["repr"] = repr(value)
    return {"type": type(value).__name__, **described}


def _fields(value: Any) -> dict[str, Any]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name) for field in fields if field.init}
