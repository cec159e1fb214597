"""What every model needs around its fit: ragged ends trimmed, and members split and rejoined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.models.base import (
    MIN_YEARS,
    DrawPlan,
    Fitted,
    Model,
    Prediction,
    RandomStreams,
    Training,
)


class TooFewYearsError(ModelError):
    """The training window is too short."""


def fit_model(model: Model, training: Training) -> Fitted:
    """Fit ``model`` so that step 1 is the one after the last row, whatever that row's weight."""
    if not model.joint and len(training.deaths) > 1:
        members = range(len(training.deaths))
        return _SideBySide([fit_model(model, select(training, [i])) for i in members])
    window = usable_window(training)
    fitted = model.fit(trim(training, window))
    skipped = training.deaths.shape[1] - window.stop
    return _Delayed(fitted, skipped) if skipped else fitted


def select(training: Training, members: Sequence[int]) -> Training:
    """Some of the members."""
    rows = list(members)
    return replace(training, deaths=training.deaths[rows], weights=training.weights[rows])


def usable_years(training: Training) -> Bools:
    """(member, year): observed, and with some weight."""
    return ~np.isnan(training.deaths[..., 0]) & (training.weights > 0)


def usable_window(training: Training) -> slice:
    """From the first to the last year that all members can use."""
    common = np.flatnonzero(usable_years(training).all(axis=0))
    check_years(len(common))
    return slice(common[0], common[-1] + 1)


def check_years(n_years: int) -> None:
    if n_years < MIN_YEARS:
        raise TooFewYearsError(
            f"A model needs at least {MIN_YEARS} training years, but there are only {n_years}."
        )


def trim(training: Training, window: slice) -> Training:
    """The years in ``window``, in which a year is missing exactly if it has no weight."""
    usable = usable_years(training)[:, window]
    return replace(
        training,
        deaths=np.where(usable[..., None], training.deaths[:, window], np.nan),
        weights=np.where(usable, training.weights[:, window], 0.0),
    )


@dataclass(frozen=True)
class _Delayed(Fitted):
    """A fit that ends before the origin, and so has further to forecast."""

    fitted: Fitted
    delay: int

    @property
    def n_zeros(self) -> Ints | int:
        return self.fitted.n_zeros

    def predict(self, steps: int) -> Prediction:
        return Prediction(*(a[:, self.delay :] for a in self.fitted.predict(steps + self.delay)))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return islice(self.fitted.simulate(steps + self.delay, n_draws, streams), self.delay, None)

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return islice(self.fitted.bootstrap(steps + self.delay, n_draws, streams), self.delay, None)


@dataclass(frozen=True)
class _SideBySide(Fitted):
    """Members that were fitted apart."""

    members: Sequence[Fitted]

    @property
    def n_zeros(self) -> Ints:
        return np.hstack([member.n_zeros for member in self.members])

    def predict(self, steps: int) -> Prediction:
        parts = zip(*(member.predict(steps) for member in self.members), strict=True)
        return Prediction(*map(np.concatenate, parts))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        draws = (member.simulate(steps, n_draws, streams) for member in self.members)
        return map(np.concatenate, zip(*draws, strict=True))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        draws = (member.bootstrap(steps, n_draws, streams) for member in self.members)
        return map(np.concatenate, zip(*draws, strict=True))

    def bounds(self, plan: DrawPlan) -> Floats:
        return np.concatenate([member.bounds(plan) for member in self.members], axis=2)
