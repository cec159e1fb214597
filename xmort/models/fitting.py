"""What every model needs around its fit: enough years, ragged ends trimmed, members rejoined."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import mx_from_deaths
from xmort.models.base import (
    MIN_YEARS,
    CountArrays,
    DrawPlan,
    Findings,
    Fitted,
    Model,
    Part,
    PartsLayout,
    RandomStreams,
    Training,
    check_shares,
    usable_years,
)


class TooFewYearsError(ModelError):
    """The training window is too short."""


def fit_model(model: Model, training: Training) -> Fitted:
    """Fit ``model`` so that step 1 is the one after the last row, whatever that row's weight."""
    if model.partition:
        return model.fit(training)
    if (regions := training.regions) and model.joint and regions.dim not in model.joint_dims:
        by_region = np.split(np.arange(len(training.deaths)), len(regions.mx))
        return _SideBySide([_Trimmed(model, training.select(list(rows))) for rows in by_region])
    if not model.joint and len(training.deaths) > 1:
        members = range(len(training.deaths))
        return _SideBySide([_Trimmed(model, training.select([i])) for i in members])
    return _Trimmed(model, training)


def usable_window(training: Training) -> slice:
    """From the first to the last year that all members can use."""
    common = np.flatnonzero(usable_years(training).all(axis=0))
    check_years(len(common))
    return slice(common[0], common[-1] + 1)


def years_used(training: Training) -> dict[str, np.ndarray]:
    """Each member's ``year_weight``, NaN where it has no data or no use, and its ``n_filled``."""
    missing = np.isnan(training.deaths[..., 0])
    window = usable_window(training)
    first = np.argmax(~missing.any(axis=0))
    unused = missing | (np.arange(missing.shape[1]) < first)
    return {
        "year_weight": np.where(unused, np.nan, training.weights),
        "n_filled": missing[:, window].sum(axis=1),
    }


def check_years(n_years: int) -> None:
    if n_years < MIN_YEARS:
        raise TooFewYearsError(
            f"A model needs at least {MIN_YEARS} training years, but there are only {n_years}."
        )


def _trim(training: Training, *, keep_shocks: bool) -> tuple[Training, slice]:
    """The usable window and its rows. A year with no weight becomes missing, unless it is kept."""
    usable, window = usable_years(training), usable_window(training)
    seen = usable
    if keep_shocks and training.shocks is not None:
        seen = usable | (training.shocks > 0)
        window = slice(window.start, np.flatnonzero(seen.all(axis=0))[-1] + 1)

    def masked(values: Floats) -> Floats:
        return np.where(seen[..., None], values, np.nan)

    return replace(
        training,
        deaths=masked(training.deaths),
        weights=np.where(usable, training.weights, 0.0),
        counts=training.counts and CountArrays(*map(masked, training.counts)),
    ).cut(window), window


class _Trimmed(Fitted):
    """A fit to the usable years. If they end before the origin, it has further to forecast."""

    def __init__(self, model: Model, training: Training) -> None:
        self._model = model
        self._shape: tuple[int, ...] = training.deaths.shape
        self._training, self._rows = _trim(training, keep_shocks=model.reads_shocks)
        self._delay = int(self._shape[1] - self._rows.stop)
        self._fitted = model.fit(self._training)
        if not isinstance(self._fitted, Fitted):
            raise ModelError(
                f"{type(model).__name__}.fit must return an xmort.Fitted, not a "
                f"{type(self._fitted).__name__}."
            )

    def predict(self, steps: int) -> Floats:
        deaths = np.asarray(self._fitted.predict(steps + self._delay), dtype=float)
        if deaths.shape != (shape := (self._shape[0], steps + self._delay, self._shape[2])):
            raise ModelError(
                f"predict must return (member, step, age), here {shape}, not {deaths.shape}."
            )
        check_shares(deaths, "Its forecast")
        return deaths[:, self._delay :]

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        drawn = self._fitted.simulate(steps + self._delay, n_draws, streams)
        return islice(drawn, self._delay, None)

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        drawn = self._fitted.bootstrap(steps + self._delay, n_draws, streams)
        return islice(drawn, self._delay, None)

    def bounds(self, plan: DrawPlan) -> Floats:
        return self._fitted.bounds(plan._replace(steps=plan.steps + self._delay))[self._delay :]

    def open_factors(self, steps: int) -> Floats | None:
        factors = self._fitted.open_factors(steps + self._delay)
        return None if factors is None else factors[:, self._delay :]

    def findings(self, steps: range) -> Findings:
        findings = self._fitted.findings(range(steps.start + self._delay, steps.stop + self._delay))
        return Findings(
            *(np.broadcast_to(numbers, len(self._training.deaths)) for numbers in findings)
        )

    def fitted_mx(self) -> Floats:
        fitted, rates = self._fitted.fitted_mx(), np.full(self._shape, np.nan)
        rates[:, self._rows] = self._one_step_forecasts() if fitted is None else fitted
        return rates

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        years = {"year": self._training.years}
        return {
            name: Part(part.values, {**years, **part.labels})
            for name, part in self._fitted.parts(layout).items()
        }

    def _one_step_forecasts(self) -> Floats:
        """Each year's death rates as forecast from the years before, where there are enough."""
        training = self._training
        rates = np.full_like(training.deaths, np.nan)
        usable = np.flatnonzero(usable_years(training).all(axis=0))
        for row in range(usable[MIN_YEARS - 1] + 1, rates.shape[1]):
            deaths = fit_model(self._model, training.cut(slice(row))).predict(1)
            rates[:, row] = mx_from_deaths(deaths[:, 0], training.ages)
        return rates


@dataclass(frozen=True)
class _SideBySide(Fitted):
    """Members that were fitted apart."""

    members: Sequence[_Trimmed]

    def predict(self, steps: int) -> Floats:
        return np.concatenate([member.predict(steps) for member in self.members])

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        draws = (member.simulate(steps, n_draws, streams) for member in self.members)
        return map(np.concatenate, zip(*draws, strict=True))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        draws = (member.bootstrap(steps, n_draws, streams) for member in self.members)
        return map(np.concatenate, zip(*draws, strict=True))

    def bounds(self, plan: DrawPlan) -> Floats:
        return np.concatenate([member.bounds(plan) for member in self.members], axis=2)

    def open_factors(self, steps: int) -> Floats | None:
        factors = [f for member in self.members if (f := member.open_factors(steps)) is not None]
        return np.concatenate(factors) if factors else None

    def findings(self, steps: range) -> Findings:
        fields = zip(*(member.findings(steps) for member in self.members), strict=True)
        return Findings(*map(np.hstack, fields))

    def fitted_mx(self) -> Floats:
        return np.concatenate([member.fitted_mx() for member in self.members])


# A model's own training window, within the years that it is given.


def last_years(training: Training, window: int | None) -> Training:
    """The last ``window`` calendar years, or more if they hold fewer rows than a fit needs."""
    if window is None:
        return training
    usable = np.flatnonzero((training.weights > 0).all(axis=0))
    recent = usable[training.years[usable] > training.years[-1] - window]
    return training.cut(slice(min(recent[0], usable[-MIN_YEARS]), None))


def in_years(parts: Mapping[str, Part], years: Ints) -> dict[str, Part]:
    """``parts``, labelled as spanning only these years."""
    return {name: Part(part.values, {"year": years, **part.labels}) for name, part in parts.items()}


def padded(rates: Floats, n_years: int) -> Floats:
    """A window's rates (member, year, age) among all ``n_years``, NaN before it."""
    return np.pad(rates, [(0, 0), (n_years - rates.shape[1], 0), (0, 0)], constant_values=np.nan)


# How far ahead the paper's bootstrap can reach, given its need for past forecast errors.

FEWEST_ERRORS = 5


def bootstrap_years(steps: int) -> int:
    """The training years that give enough past errors at ``steps`` ahead."""
    return MIN_YEARS + FEWEST_ERRORS - 1 + steps


def bootstrap_reach(n_years: int) -> int:
    """The most steps ahead at which ``n_years`` give enough past errors; below 1 if none."""
    return n_years - bootstrap_years(0)


def check_bootstrap(n_years: int, steps: int) -> None:
    if steps > (longest := bootstrap_reach(n_years)):
        reach = f"reach only {longest} ahead" if longest > 0 else "are too few for any horizon"
        raise ModelError(
            f"The bootstrap needs {FEWEST_ERRORS} past errors at each horizon, so {n_years} "
            f'training years {reach}, not {steps}. Use uncertainty="paths", which reaches any '
            "horizon, or shorten the horizon."
        )
