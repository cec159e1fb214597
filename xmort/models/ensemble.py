"""Several models pooled into one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats
from xmort.kernels.divergences import kld
from xmort.models.base import (
    MIN_YEARS,
    Findings,
    Fitted,
    Model,
    Part,
    Partition,
    PartsLayout,
    PartType,
    RandomStreams,
    Training,
    named_model,
    usable_years,
)
from xmort.models.fitting import fit_model
from xmort.models.presets import PRESETS, preset_name

# Backtest weights come from up to this many origins among the last rows of the training years.
_ORIGINS, _HELD_OUT_ROWS = 5, 10


@dataclass(frozen=True, init=False)
class Ensemble(Model):
    """A mixture of models.

    The point forecast is the weighted mean of the models' deaths. Each sample path comes from one
    model, the same for all years and sexes, so intervals include the models' disagreement.

    Parameters
    ----------
    models
        Preset names or model objects. If any of them down-weights shock years, all do. The
        lowest ``max_age`` among them applies to all. If one gives point forecasts only, so does
        the ensemble.
    weights
        None for equal weights; a number for each model, rescaled to sum to 1; or ``"backtest"``
        for weights inversely proportional to each model's ``kld`` in forecasts of the last ten
        training years. With no year to hold out, they are equal. Fits and forecasts record them as
        ``ensemble_weight``, along ``ensemble_model``.

    References
    ----------
    Bates and Granger (1969). The combination of forecasts. *Operational Research Quarterly* 20.

    Examples
    --------
    >>> xmort.Ensemble(["auto", "mlfts", "lee-carter"], weights=[2, 1, 1]).weights
    (0.5, 0.25, 0.25)
    """

    models: tuple[Model, ...]
    weights: tuple[float, ...] | Literal["backtest"] | None
    joint_dim: str | tuple[str, ...] = field(init=False, repr=False)
    max_age: int | None = field(init=False, repr=False)

    def __init__(
        self,
        models: Sequence[str | Model],
        weights: Sequence[float] | Floats | Literal["backtest"] | None = None,
    ) -> None:
        if isinstance(models, str) or not isinstance(models, Sequence) or not models:
            raise ModelError(f"An Ensemble needs a list of models or their names, not {models!r}.")
        resolved = tuple(named_model(model, PRESETS) for model in models)
        regional = [model.partition for model in resolved if model.partition]
        if len({(partition.dim, partition.weights) for partition in regional}) > 1:
            raise ModelError("The regional models of an Ensemble must share `dim` and `weights`.")
        # Beside a regional model, another may take one region at a time.
        regions = {partition.dim for partition in regional}
        joint = sorted(
            (model for model in resolved if model.joint), key=lambda model: not model.partition
        )
        joint_dims = [model.joint_dim for model in joint]
        if len({frozenset(model.joint_dims) - regions for model in joint}) > 1:
            raise ModelError(f"The models of an Ensemble must share a `joint_dim`: {joint_dims}.")
        max_ages = [model.max_age for model in resolved if model.max_age is not None]
        object.__setattr__(self, "models", resolved)
        object.__setattr__(self, "weights", _checked_weights(weights, len(resolved)))
        object.__setattr__(self, "joint_dim", (joint_dims or [resolved[0].joint_dim])[0])
        object.__setattr__(self, "max_age", min(max_ages, default=None))

    @property
    def joint(self) -> bool:
        # Members with weights of their own would not share each path's model.
        return self.weights == "backtest" or any(model.joint for model in self.models)

    @property
    def min_members(self) -> int:
        return max(model.min_members for model in self.models)

    @property
    def finds_outliers(self) -> bool:
        return any(model.finds_outliers for model in self.models)

    @property
    def reads_shocks(self) -> bool:
        return any(model.reads_shocks for model in self.models)

    @property
    def lets_shocks_fade(self) -> bool:
        return any(model.lets_shocks_fade for model in self.models)

    @property
    def needs_counts(self) -> bool:
        return any(model.needs_counts for model in self.models)

    @property
    def simulates(self) -> bool:
        return all(model.simulates for model in self.models)

    @property
    def fit_seconds(self) -> float:
        n_fits = 1 + _ORIGINS if self.weights == "backtest" else 1
        return n_fits * sum(model.fit_seconds for model in self.models)

    @property
    def partition(self) -> Partition | None:
        first = next((model.partition for model in self.models if model.partition), None)
        return first and first._replace(splits=False)

    @property
    def choices(self) -> PartsLayout:
        if self.weights != "backtest":
            return PartsLayout()
        names = [preset_name(model) for model in self.models]
        labels = [
            f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name
            for i, name in enumerate(names)
        ]
        attrs = {"long_name": "weight that the ensemble's backtest gave each model", "units": "1"}
        return PartsLayout(
            {"ensemble_weight": PartType(("ensemble_model",), attrs)},
            {"ensemble_model": ("ensemble_model", np.array(labels))},
        )

    def of_whole(self) -> Model:
        return Ensemble([model.of_whole() for model in self.models], self.weights)

    def on_dims(self, dims: Sequence[str]) -> Model:
        adapted = tuple(model.on_dims(dims) for model in self.models)
        return self if adapted == self.models else Ensemble(adapted, self.weights)

    def fit(self, training: Training) -> Fitted:
        if self.weights == "backtest":
            weights = _backtest_weights(self.models, training)
        else:
            weights = np.array(self.weights or [1.0] * len(self.models))
        used = np.flatnonzero(weights)
        fits = [fit_model(self.models[index], training) for index in used]
        return _FittedEnsemble(fits, weights[used] / weights.sum(), len(training.deaths))


def _checked_weights(weights: Any, n_models: int) -> tuple[float, ...] | Literal["backtest"] | None:
    if weights is None or (isinstance(weights, str) and weights == "backtest"):
        return None if weights is None else "backtest"
    try:
        values = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    if values.shape != (n_models,) or not (values.min() >= 0 and 0 < values.sum() < np.inf):
        raise ModelError(
            f'`weights` must be None, "backtest", or a number for each of the {n_models} models, '
            f"none negative and not all zero; got {weights!r}."
        )
    # Rescaling twice could move the last digit, and a stored model would not equal its original.
    return tuple((values if abs(values.sum() - 1) < 1e-12 else values / values.sum()).tolist())


def _backtest_weights(models: Sequence[Model], training: Training) -> Floats:
    """Inverse errors, as for independent forecasts: ``kld`` grows like a squared error."""
    n_rows = training.deaths.shape[1]
    common = np.flatnonzero(usable_years(training).all(axis=0))
    origins = common[MIN_YEARS - 1 : -1][-_HELD_OUT_ROWS:]
    errors = np.full(len(models), np.finfo(float).eps)
    for cut in origins[:: max(len(origins) // _ORIGINS, 1)][:_ORIGINS] + 1:
        past = training.cut(slice(cut))
        weights = training.weights[:, cut:]
        scored = weights > 0
        try:
            forecasts = [fit_model(model, past).predict(n_rows - cut) for model in models]
        except ModelError:
            # A model may need more years than this origin has. All are judged on the same cases.
            continue
        observed = training.deaths[:, cut:][scored]
        errors += [kld(forecast[scored], observed) @ weights[scored] for forecast in forecasts]
    return 1 / errors


@dataclass(frozen=True)
class _FittedEnsemble(Fitted):
    fits: Sequence[Fitted]
    weights: Floats
    n_members: int

    def predict(self, steps: int) -> Floats:
        return np.tensordot(self.weights, [fit.predict(steps) for fit in self.fits], axes=1)

    def fitted_mx(self) -> Floats:
        return np.tensordot(self.weights, np.array([fit.fitted_mx() for fit in self.fits]), axes=1)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        if "ensemble_weight" not in layout.parts:
            return {}
        return {"ensemble_weight": Part(np.tile(self.weights, (self.n_members, 1)))}

    def findings(self, steps: range) -> Findings:
        """The worst that any of the models reports."""
        n_zeros, n_repaired, status = zip(*(fit.findings(steps) for fit in self.fits), strict=True)
        return Findings(
            reduce(np.maximum, n_zeros),
            reduce(np.maximum, n_repaired),
            reduce(np.bitwise_or, status),
        )

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return self._pool([fit.simulate for fit in self.fits], steps, n_draws, streams)

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return self._pool([fit.bootstrap for fit in self.fits], steps, n_draws, streams)

    def _pool(
        self,
        samplers: Sequence[Callable[[int, int, RandomStreams], Iterator[Floats]]],
        steps: int,
        n_draws: int,
        streams: RandomStreams,
    ) -> Iterator[Floats]:
        counts = np.diff(np.rint(np.cumsum(self.weights) * n_draws).astype(int), prepend=0)
        draws = [
            sample(steps, int(count), streams.child(index))
            for index, (sample, count) in enumerate(zip(samplers, counts, strict=True))
            if count
        ]
        # Shuffled, so that the first few paths are a fair sample too.
        order = streams.generator().permutation(n_draws)
        return (np.concatenate(parts, axis=1)[:, order] for parts in zip(*draws, strict=True))
