"""The regional model: its settings, and forecasts that add up to the whole's.

    rate[region] = whole's rate * ratio[region] / sum over regions of (share * ratio)

On a path the ratios are random, so the sum needs every region's draws. They are made once to find
it, and made again from the same seeds by whichever task forecasts the region.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xmort.errors import ModelError, OptionError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths
from xmort.kernels.open_group import factor_for
from xmort.models.base import (
    DrawPlan,
    Findings,
    Fitted,
    Model,
    Part,
    Partition,
    PartsLayout,
    PartType,
    RandomStreams,
    Regions,
    Training,
    as_json,
    checked_joint_dim,
    named_model,
)
from xmort.models.fitting import fit_model
from xmort.models.functional import FUNCTIONAL_PRESETS, SMOOTHED_PRESETS
from xmort.models.poisson.model import POISSON_PRESETS
from xmort.models.regional.deviations import AgeBasis, Deviations, blocks_of, fit_deviations
from xmort.models.trend import TrendModel


@dataclass(frozen=True)
class Weights:
    """A labelled array in tuples. The dimension None is that of the regions, whatever its name."""

    dims: tuple[str | None, ...]
    labels: tuple[tuple[Any, ...] | None, ...]
    values: tuple[float, ...]
    """Flat, with the last dimension changing fastest."""

    @classmethod
    def of(cls, weights: Any) -> Weights:
        """From a DataArray, a mapping or a Series by label, a list, or a recorded ``Weights``."""
        if isinstance(weights, cls):
            return weights
        if isinstance(weights, Mapping) and set(weights) == {"dims", "labels", "values"}:
            labels = tuple(None if along is None else tuple(along) for along in weights["labels"])
            return cls(tuple(weights["dims"]), labels, tuple(weights["values"]))
        if hasattr(weights, "coords") and hasattr(weights, "dtype"):
            labels = tuple(tuple(weights[dim].values.tolist()) for dim in weights.dims)
            return cls(weights.dims, labels, _numbers(np.ravel(weights.values)))
        if hasattr(weights, "items"):
            pairs = dict(weights.items())
            labels = (tuple(getattr(key, "item", lambda key=key: key)() for key in pairs),)
            return cls((None,), labels, _numbers(list(pairs.values())))
        return cls((None,), (None,), _numbers(weights))

    def __repr__(self) -> str:
        return f"<{len(self.values)} weights>"


def _numbers(values: Any) -> tuple[float, ...]:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not numbers.size:
        raise OptionError(
            "`weights` needs a number for each region, as in {'north': 2.1e6, 'south': 0.9e6}, or "
            "a DataArray by region and, if you have them, by sex, age and year."
        )
    return tuple(numbers.tolist())


def _as_record(whole: Any) -> str:
    """A life table or counts as the JSON of xarray's ``to_dict``. Forecasting checks the values."""
    if isinstance(whole, str) and whole.startswith("{"):
        return whole
    if hasattr(whole, "data_vars"):
        is_counts = {"deaths", "exposure"} <= {*whole} and "point" not in whole
        whole = whole[["deaths", "exposure"]] if is_counts else None
    if not {"year", "age"} <= {*getattr(whole, "dims", ())}:
        raise ModelError("`whole` is the whole's observed life table or counts, by year and age.")
    return json.dumps(whole.to_dict(), default=str)


_USUAL_DIM = "population"
NATIONAL_PRESETS: dict[str, Model] = {
    "auto": TrendModel(),
    **FUNCTIONAL_PRESETS,
    **POISSON_PRESETS,
    **SMOOTHED_PRESETS,
}
"""The named models that can forecast the whole."""


@dataclass(frozen=True, init=False)
class RegionalModel(Model):
    """Regions that add up: the whole is forecast, and each region as a deviation from it.

    A region's rates are the whole's times a ratio that is smooth in age and may drift. The ratio
    and its trend are shrunk according to the region's deaths. Weighted by the last observed
    exposures, the regions' rates equal the whole's, in the point forecast and on every path.

    Its :func:`fit` has ``smoothed``, a life table for each region and observed year, and ``ratio``,
    that table's rates over the whole's.

    Parameters
    ----------
    dim
        The dimension of the regions. Data with no ``population`` and only one other dimension
        beside sex, year and age need not name it.
    model
        The model for the whole, or the name of a preset. It is fitted to the summed counts, or to
        the weighted mean of the life tables' rates.
    weights
        The regions' sizes, in place of the exposures: a number for each label, or a DataArray
        that may also have ``sex``, ``age`` and ``year``. Life tables without them count equally.
    whole
        The life table or the counts of the whole, such as the nation's, to fit ``model`` to. The
        regions then add up to that forecast. Life tables without ``weights`` count as equally as
        they can while their mean has the whole's life expectancy.
    sampling_noise
        Whether the paths add the chance in each year's deaths. Without it, intervals are for a
        region's underlying rates. With it they are for the rates that will be observed, which is
        what a backtest scores, and far wider in a small region.

    References
    ----------
    Durbin and Koopman (2012). *Time Series Analysis by State Space Methods*, 2nd edition, for the
    smoother that fits the ratios. The manual's page on regions has the model.

    Examples
    --------
    >>> xmort.RegionalModel("state", model="mlfts").joint_dim
    ('state', 'sex')
    """

    dim: str
    model: Model
    weights: Weights | None
    sampling_noise: bool
    whole: str | None = field(repr=False)
    joint_dim: str | tuple[str, ...] = field(init=False, repr=False)
    max_age: int | None = field(init=False, repr=False)

    joint = True
    smooths = True
    # The fit is shared by all tasks.
    fit_seconds = 0.001

    def __init__(
        self,
        dim: str = _USUAL_DIM,
        model: str | Model = "auto",
        weights: Any = None,
        *,
        whole: Any = None,
        sampling_noise: bool = False,
    ) -> None:
        if not isinstance(dim, str) or dim in ("year", "age"):
            raise ModelError(f"`dim` names the dimension of the regions, not {dim!r}.")
        national = None if model == "regional" else named_model(model, NATIONAL_PRESETS)
        if national is None or national.partition or (dim != "sex" and dim in national.joint_dims):
            raise ModelError(
                f"The model for the whole sees no regions, so it cannot be joint over `{dim}`."
            )
        settings = {
            "dim": dim,
            "model": national,
            "whole": None if whole is None else _as_record(whole),
            "weights": None if weights is None else Weights.of(weights),
            "sampling_noise": bool(sampling_noise),
            "joint_dim": checked_joint_dim(tuple(dict.fromkeys([dim, *national.joint_dims]))),
            "max_age": national.max_age,
        }
        for name, value in settings.items():
            object.__setattr__(self, name, value)

    @property
    def partition(self) -> Partition:
        return Partition(self.dim, self.model, self.weights, splits=True, observed=self.whole)

    @property
    def simulates(self) -> bool:
        return self.model.simulates

    @property
    def needs_counts(self) -> bool:
        return self.model.needs_counts and self.whole is None

    @property
    def finds_outliers(self) -> bool:
        return self.model.finds_outliers

    @property
    def lets_shocks_fade(self) -> bool:
        return self.model.lets_shocks_fade

    @property
    def memory(self) -> int | None:
        return self.model.memory

    def of_whole(self) -> Model:
        return self.model

    def on_dims(self, dims: Sequence[str]) -> Model:
        candidates = [dim for dim in dims if dim not in ("sex", *self.model.joint_dims)]
        if self.dim in dims:
            return self
        if self.dim == _USUAL_DIM and len(candidates) == 1:
            return replace(self, dim=candidates[0])
        advice = (
            f"Name the one of the regions, as in RegionalModel({candidates[0]!r})."
            if candidates
            else "Give it the data of several regions together."
        )
        raise ModelError(
            f"The regional model needs a `{self.dim}` dimension, but beside year and age the data "
            f"have {list(dims) or 'none'}. {advice}"
        )

    def to_dict(self) -> dict[str, Any]:
        record = super().to_dict() | {"weights": self.weights and as_json(vars(self.weights))}
        # Older archives have no `whole`, and must still describe the same model.
        return {name: value for name, value in record.items() if name != "whole" or value}

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        attrs = {"quantity": "ratio", "long_name": "smoothed death rate over the whole's"}
        return PartsLayout({"ratio": PartType(("year", "age"), attrs)})

    def fit(self, training: Training) -> Fitted:
        regions = training.regions
        if regions is None:
            raise ModelError("A RegionalModel is fitted through forecast, backtest or fit.")
        whole = fit_model(self.model, regions.whole)
        basis = AgeBasis.of(regions)
        deviations = fit_deviations(training, regions, basis)
        names = [labels[self.dim] for labels in training.labels[:: len(regions.whole_mx)]]
        return FittedRegions.of(whole, regions, basis, deviations, names, self.sampling_noise)


_VALUES_AT_ONCE, _STEPS_AT_ONCE = 2**18, 5
# Sampling noise treats a knot with fewer deaths as having this many.
_FEWEST_DEATHS = 0.5


@dataclass(frozen=True)
class FittedRegions(Fitted):
    """Some or all of the regions. Arrays are (region, member of the whole, ...)."""

    whole: Fitted
    whole_mx: Floats
    open_factor: Floats
    ages: Ints
    step: int
    basis: AgeBasis
    deviations: Deviations
    shares: Floats
    """(region, member, age), in the last year."""
    past_totals: Floats
    """The sum of share * ratio (member, year, age) in the observed years."""
    seeds: Sequence[int]
    sampling_noise: bool
    point_scales: Floats | None = None
    """Once prepared: the whole's rate over that sum (member, step, age)."""
    drawn_scales: Floats | None = None
    """The same for the draws (step, member, draw, age)."""

    @classmethod
    def of(
        cls,
        whole: Fitted,
        regions: Regions,
        basis: AgeBasis,
        deviations: Deviations,
        names: Sequence[Any],
        sampling_noise: bool,
    ) -> FittedRegions:
        totals = np.einsum("rmya,rmya->mya", regions.shares, _ratios(basis, deviations.past))
        shares = regions.shares[:, :, -1].copy()
        return cls(
            whole=whole,
            whole_mx=regions.whole_mx,
            open_factor=regions.open_factor[:, None],
            ages=regions.whole.ages,
            step=regions.whole.step,
            basis=basis,
            deviations=deviations,
            shares=shares,
            past_totals=totals,
            seeds=[int.from_bytes(hashlib.sha256(str(n).encode()).digest()[:8]) for n in names],
            sampling_noise=sampling_noise,
        )

    def predict(self, steps: int) -> Floats:
        return deaths_from_mx(self._point_mx(steps), self.ages)

    def open_factors(self, steps: int) -> Floats:
        return self._tables(self._point_mx(steps))[1]

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return self.draws(DrawPlan("paths", steps, n_draws, streams, ()))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return self.draws(DrawPlan("bootstrap", steps, n_draws, streams, ()))

    def draws(self, plan: DrawPlan) -> Iterator[Floats]:
        return (deaths_from_mx(mx, self.ages) for mx in self._drawn_mx(plan))

    def draws_and_open_factors(self, plan: DrawPlan) -> Iterator[tuple[Floats, Floats]]:
        return map(self._tables, self._drawn_mx(plan))

    def fitted_mx(self) -> Floats:
        return _by_member(self.whole_mx * self._past_ratios())

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        return {"ratio": Part(_by_member(self._past_ratios()))}

    def findings(self, steps: range) -> Findings:
        """The whole's, in every region."""
        findings = self.whole.findings(steps)
        return Findings(*(np.tile(numbers, len(self.shares)) for numbers in findings))

    def baseline(self, training: Training) -> Training:
        """The smoothed tables, since a small region's observed ones are mostly noise."""
        assert training.regions is not None
        weights = np.tile(training.regions.whole.weights, (len(self.shares), 1))
        return replace(training, deaths=training.deaths_from_mx(self.fitted_mx()), weights=weights)

    def prepared(self, steps: int, plan: DrawPlan | None) -> FittedRegions:
        drawn = None if plan is None else self._find_drawn_scales(plan)
        return replace(self, point_scales=self._find_point_scales(steps), drawn_scales=drawn)

    def select(self, members: Sequence[int]) -> FittedRegions:
        n_members = self.shares.shape[1]
        return self._regions([member // n_members for member in members[::n_members]])

    def _regions(self, rows: Sequence[int] | slice) -> FittedRegions:
        seeds = self.seeds[rows] if isinstance(rows, slice) else [self.seeds[row] for row in rows]
        deviations = self.deviations.select(rows)
        return replace(self, deviations=deviations, shares=self.shares[rows], seeds=seeds)

    def _past_ratios(self) -> Floats:
        return _ratios(self.basis, self.deviations.past) / self.past_totals

    def _point_ratios(self, steps: int) -> Floats:
        return _ratios(self.basis, self.deviations.expected(steps, self.step))

    def _drawn_ratios(self, plan: DrawPlan) -> Iterator[Floats]:
        """For each step, (region, member, draw, age). A region's draws depend on its label."""
        generators = [plan.streams.generator(seed) for seed in self.seeds]
        # Each step's sampling noise takes the next numbers from the same generators.
        at_once = 1 if self.sampling_noise else min(plan.steps, _STEPS_AT_ONCE)
        errors = self.deviations.errors(self.step, plan.n_draws, generators, at_once)
        # Scaling to the whole multiplies a region's error variance by about 1 - share: undo that.
        spread = (1 - np.minimum(self.shares.mean(axis=(1, 2)), 0.5))[:, None, None] ** -0.5
        for expected in self.deviations.expected(plan.steps, self.step).swapaxes(0, 1):
            ratios = _ratios(self.basis, expected[:, None] + spread * next(errors))
            if self.sampling_noise:
                ratios *= self._chance(plan.n_draws, generators)
            yield ratios

    def _chance(self, n_draws: int, generators: Sequence[np.random.Generator]) -> Floats:
        """Factors with mean 1 and, as for a Poisson count, variance 1 / deaths at each knot."""
        deaths = np.maximum(self.deviations.yearly_deaths, _FEWEST_DEATHS)[:, :, None]
        size = (deaths.shape[1], n_draws, deaths.shape[3])
        drawn = [random.gamma(n, 1 / n, size) for random, n in zip(generators, deaths, strict=True)]
        return 1 + (np.array(drawn) - 1) @ self.basis.hats

    def _find_point_scales(self, steps: int) -> Floats:
        totals = np.einsum("rma,rmsa->msa", self.shares, self._point_ratios(steps))
        return (
            self._rates_of_whole(self.whole.predict(steps), self.whole.open_factors(steps)) / totals
        )

    def _find_drawn_scales(self, plan: DrawPlan) -> Floats:
        n_regions, n_members, n_ages = self.shares.shape
        totals = np.zeros((plan.steps, n_members, plan.n_draws, n_ages))
        for rows in blocks_of(n_regions, max(_VALUES_AT_ONCE // totals[0].size, 1)):
            block = self._regions(rows)
            for total, ratios in zip(totals, block._drawn_ratios(plan), strict=True):
                total += np.einsum("rma,rmda->mda", block.shares, ratios)
        for total, drawn in zip(totals, self.whole.draws_and_open_factors(plan), strict=True):
            np.divide(self._rates_of_whole(*drawn), total, out=total)
        return totals

    def _rates_of_whole(self, deaths: Floats, open_factors: Floats | None) -> Floats:
        factors = self.open_factor if open_factors is None else open_factors
        return mx_from_deaths(deaths, self.ages, factors)

    def _point_mx(self, steps: int) -> Floats:
        scales = self._find_point_scales(steps) if self.point_scales is None else self.point_scales
        return _by_member(scales * self._point_ratios(steps))

    def _drawn_mx(self, plan: DrawPlan) -> Iterator[Floats]:
        scales = self._find_drawn_scales(plan) if self.drawn_scales is None else self.drawn_scales
        for scale, ratios in zip(scales, self._drawn_ratios(plan), strict=True):
            ratios *= scale
            yield _by_member(ratios)

    def _tables(self, mx: Floats) -> tuple[Floats, Floats]:
        """Shares of deaths, and the factors that give the open group its rate."""
        deaths = deaths_from_mx(mx, self.ages)
        return deaths, np.nan_to_num(factor_for(deaths, 1 / mx[..., -1], self.ages), nan=1.0)


def _ratios(basis: AgeBasis, components: Floats) -> Floats:
    logs = basis.log_ratios(components)
    return np.exp(logs, out=logs)


def _by_member(values: Floats) -> Floats:
    """Regions and the whole's members as one axis, as the engine counts members."""
    return values.reshape(-1, *values.shape[2:])
