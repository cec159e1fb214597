"""The standard models of death counts: settings, presets, forecasts and measures of fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.open_group import factor_for
from xmort.models.base import (
    MIN_YEARS,
    Findings,
    Fitted,
    Model,
    Part,
    PartsLayout,
    PartType,
    RandomStreams,
    Status,
    Training,
    checked_joint_dim,
)
from xmort.models.fitting import last_years, padded
from xmort.models.poisson.cells import FORMS, Cells, Form, Grid, TopUp
from xmort.models.poisson.estimation import Estimate, estimate_members
from xmort.models.poisson.projection import (
    COHORT_PROCESSES,
    JUMP_OFFS,
    OtherAges,
    ProjectionSettings,
    RateForecast,
)
from xmort.models.transforms import LARGEST_LOG_RATE
from xmort.validation import check_choice, listed, positive_number, whole_number


@dataclass(frozen=True)
class PoissonModel(Model):
    """A model of Poisson deaths whose log rate is a sum of age, period and cohort terms.

    It needs deaths and exposures. Its defaults are those of R's StMoMo; the presets have settings
    that forecast better. Period indices follow a random walk with drift. Ages that are not fitted
    continue their own trends, joined to the model without a step.

    Its :func:`fit` covers the fitted ages, where ``log(fitted_mx)`` is ``age_effect +
    (age_loading * period_index).sum("component") + cohort_effect``. It has deviance ``residuals``,
    ``deviance``, ``log_likelihood``, ``aic``, ``bic``, ``n_parameters`` and ``n_cells``.

    Parameters
    ----------
    form
        ``"lee-carter"``, ``"apc"``, ``"cbd"``, ``"m7"``, ``"plat"``, ``"renshaw-haberman"``, or
        ``"li-lee"``: Lee-Carter for all members of ``joint_dim`` together, then again for each
        one's gap to that, with an index that returns to its mean.
    ages
        The first and the last age to fit. Those that the data lack are passed over, and so is the
        open group unless it is the last age named.
    window
        If given, only this many of the last calendar years are fitted.
    jump_off
        Start from the last year's ``"fitted"`` rates or its ``"observed"`` ones (the fitted one
        where nobody died). ``"blended"`` lies between, nearer the observed the more deaths there
        are.
    clip_cohorts
        Leave out this many of the earliest and of the latest years of birth, which have few cells.
        Their ``cohort_effect`` is NaN, and their ``fitted_mx`` is scaled to their own deaths.
    cohort_process
        How the cohort effect goes on: ``"arima-110"`` with drift, or ``"ar1"`` or ``"ar2"`` about
        a mean.
    cohort_constraints
        Keep the cohort effect orthogonal to this many of 1, c and c^2, if that is more than the
        form needs. ``"renshaw-haberman"`` needs 1, with which its search often diverges; 2 is Hunt
        and Villegas's remedy.
    min_deaths
        Cells that expect fewer deaths are topped up to this many with made-up counts at smooth
        rates. This steadies a small population's fit and leaves a large one's as it is.
    smooth
        Smooth an estimated ``b(x)`` over age, the more so the fewer deaths it rests on, and refit
        the other terms. Otherwise its noise drives the forecasts of neighbouring ages apart.
    denoise
        Take the variance that chance in the deaths gives the indices out of their shocks.
        Otherwise a small population's paths add that noise up, and spread too wide. Use it with
        ``n_bootstrap``, which gives the noise its due.
    outliers
        ``"auto"`` down-weights shock years, unless a forecast is told ``outliers="keep"``.
    n_bootstrap
        How many times to refit to resampled deaths, so that the paths also hold the uncertainty
        of the parameters.
    joint_dim
        The dimension, or several, whose members' paths move together, and that ``"li-lee"`` joins.
    max_age
        Older ages are pooled into the open group. None keeps them all.

    References
    ----------
    Villegas, Kaishev and Millossovich (2018). StMoMo: an R package for stochastic mortality
    modeling. *Journal of Statistical Software* 84. It sets out every form but the next.

    Li and Lee (2005). Coherent mortality forecasts for a group of populations: an extension of the
    Lee-Carter method. *Demography* 42.

    Examples
    --------
    >>> xmort.PoissonModel("plat", ages=(60, 89), window=30, jump_off="observed").needs_counts
    True
    """

    form: str = "lee-carter"
    ages: tuple[int, int] = (55, 89)
    _: KW_ONLY
    window: int | None = None
    jump_off: str = "fitted"
    clip_cohorts: int = 0
    cohort_process: str = "arima-110"
    cohort_constraints: int = 0
    min_deaths: float = 0.0
    smooth: bool = False
    denoise: bool = False
    outliers: str = "keep"
    n_bootstrap: int = 0
    joint_dim: str | tuple[str, ...] = "sex"
    max_age: int | None = 110

    needs_counts = True
    simulates = True
    fit_seconds = 0.01

    def __post_init__(self) -> None:
        check_choice("form", self.form, FORMS)
        check_choice("jump_off", self.jump_off, JUMP_OFFS)
        check_choice("cohort_process", self.cohort_process, COHORT_PROCESSES)
        check_choice("value of outliers", self.outliers, ("keep", "auto"))
        for name, switch in (("smooth", self.smooth), ("denoise", self.denoise)):
            if not isinstance(switch, bool):
                raise ModelError(f"`{name}` must be True or False, not {switch!r}.")
        checked: dict[str, object] = {
            "ages": _checked_ages(self.ages),
            "joint_dim": checked_joint_dim(self.joint_dim),
            "clip_cohorts": whole_number("clip_cohorts", self.clip_cohorts, least=0),
            "cohort_constraints": whole_number(
                "cohort_constraints", self.cohort_constraints, least=0
            ),
            "n_bootstrap": whole_number("n_bootstrap", self.n_bootstrap, least=0),
        }
        if self.min_deaths != 0:
            checked["min_deaths"] = positive_number("min_deaths", self.min_deaths)
        if self.window is not None:
            checked["window"] = whole_number("window", self.window, least=MIN_YEARS)
        if self.max_age is not None:
            checked["max_age"] = whole_number("max_age", self.max_age)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.cohort_constraints > 3:
            raise ModelError(f"`cohort_constraints` is at most 3, not {self.cohort_constraints}.")

    @property
    def _terms(self) -> Form:
        """The form's declaration, with the options that change its estimation."""
        form = FORMS[self.form]._replace(smooth=self.smooth)
        if 0 < form.cohort_constraints < self.cohort_constraints:
            return form._replace(cohort_constraints=self.cohort_constraints)
        return form

    @property
    def joint(self) -> bool:
        return self._terms.common

    @property
    def min_members(self) -> int:
        return 2 if self.joint else 1

    @property
    def finds_outliers(self) -> bool:
        return self.outliers == "auto"

    @property
    def memory(self) -> int | None:
        return self.window

    def fit(self, training: Training) -> Fitted:
        return FittedPoisson(self, training)

    def forecasts_open_rate(self, open_age: int) -> bool:
        return self.ages[1] == open_age

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        return poisson_layout(self._terms, Grid.of(years, ages, self.ages, self._terms))


def _checked_ages(ages: object) -> tuple[int, int]:
    """The first and last of a pair, or of a run of single ages such as ``range(55, 90)``."""
    numbers = [whole_number("ages", age, least=0) for age in listed(ages)]
    is_run = len(numbers) > 2 and numbers == list(range(numbers[0], numbers[-1] + 1))
    if not is_run and (len(numbers) != 2 or numbers[0] >= numbers[1]):
        raise ModelError(f"`ages` is the first and the last age, as in (55, 89), not {ages!r}.")
    return numbers[0], numbers[-1]


# The presets, with settings chosen in backtests of 16 countries.

_RECENT = PoissonModel(
    window=25, jump_off="blended", min_deaths=5, denoise=True, outliers="auto", n_bootstrap=20
)
_WITH_COHORTS = replace(_RECENT, clip_cohorts=3)

POISSON_PRESETS: dict[str, Model] = {
    "lee-carter-poisson": replace(_RECENT, form="lee-carter", ages=(0, 100), smooth=True),
    "apc": replace(_WITH_COHORTS, form="apc"),
    "cbd": replace(_RECENT, form="cbd"),
    # With more years, M7's cohort effect takes a cubic shape that forecasts badly.
    "m7": replace(_WITH_COHORTS, form="m7", window=15, cohort_process="ar1"),
    "plat": replace(_WITH_COHORTS, form="plat"),
    "renshaw-haberman": replace(
        _WITH_COHORTS, form="renshaw-haberman", cohort_constraints=3, smooth=True
    ),
    "li-lee": replace(_RECENT, form="li-lee", ages=(0, 100), smooth=True),
}


class FittedPoisson(Fitted):
    """One member's fit or, if the form has common terms, those of all the members."""

    def __init__(self, model: PoissonModel, training: Training) -> None:
        self._model, self._form, self._n_years = model, model._terms, len(training.years)
        # Common terms need every member's year.
        weights = np.broadcast_to(training.weights.min(axis=0), training.weights.shape)
        self._training = recent = last_years(replace(training, weights=weights), model.window)
        self._members = [recent.select([i]) for i in range(len(weights))]
        self._grid = Grid.of(recent.years, recent.ages, model.ages, self._form)
        self._observed = [
            Cells.of(member, self._grid, self._form, model.clip_cohorts) for member in self._members
        ]
        self._top_ups = [
            TopUp(member, cells, self._form, model.min_deaths)
            for member, cells in zip(self._members, self._observed, strict=True)
        ]
        self.estimates = self._estimate(self._observed)

    def predict(self, steps: int) -> Floats:
        return self._to_deaths(self._central(self._project(self.estimates, self._observed, steps)))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        projections = self._project(self.estimates, self._observed, steps)
        centres = self._central(projections)[None]
        if self._model.n_bootstrap:
            refitted = self._refitted(steps, min(self._model.n_bootstrap, n_draws), streams)
            centres = centres + refitted - refitted.mean(axis=0)
        errors = zip(
            *(projection.errors(n_draws, streams) for projection in projections), strict=True
        )
        log_rates = np.empty((len(projections), n_draws, centres.shape[-1]))
        for centre, error in zip(centres.transpose(2, 1, 0, 3), errors, strict=True):
            for member, ages in enumerate(self._other_ages):
                ages.spread(error[member], out=log_rates[member])
            _add_in_turn(log_rates, centre)
            yield self._to_deaths(log_rates)

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        raise ModelError(
            'uncertainty="bootstrap" is for functional models. For the semiparametric bootstrap, '
            'keep uncertainty="paths" and use PoissonModel(..., n_bootstrap=200).'
        )

    def open_factors(self, steps: int) -> Floats | None:
        ages = self._training.ages
        if not self._model.forecasts_open_rate(ages[-1]):
            return None
        log_rates = self._central(self._project(self.estimates, self._observed, steps))
        expectancy = np.exp(-log_rates[..., -1])
        factors = factor_for(self._to_deaths(log_rates), expectancy, ages)
        # No factor gives a rate of 2 or more, which is then extrapolated, as in any life table.
        return np.nan_to_num(factors, nan=1.0)

    def fitted_mx(self) -> Floats:
        rates = np.full(self._training.deaths.shape, np.nan)
        rates[..., self._grid.columns] = list(map(_fitted_rates, self.estimates, self._observed))
        return padded(rates, self._n_years)

    def findings(self, steps: range) -> Findings:
        zeros = [
            np.sum(top_up.unidentified(cells) & (cells.deaths == 0))
            for top_up, cells in zip(self._top_ups, self._observed, strict=True)
        ]
        stopped = np.array([not estimate.converged for estimate in self.estimates])
        return Findings(n_zeros=np.array(zeros), status=stopped * Status.NOT_CONVERGED.value)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        return poisson_parts(self._form, self.estimates, self._observed, layout)

    @cached_property
    def _other_ages(self) -> list[OtherAges]:
        return [OtherAges(member, self._grid) for member in self._members]

    def _estimate(self, members: Sequence[Cells], near: Sequence[Estimate] = ()) -> list[Estimate]:
        topped_up = [top_up(cells) for top_up, cells in zip(self._top_ups, members, strict=True)]
        return estimate_members(self._form, topped_up, near)

    def _project(
        self, estimates: Sequence[Estimate], members: Sequence[Cells], steps: int
    ) -> list[RateForecast]:
        model = self._model
        settings = ProjectionSettings(
            self._form.n_indices, model.cohort_process, model.jump_off, model.denoise
        )
        pairs = zip(estimates, members, strict=True)
        return [RateForecast(settings, estimate, cells, steps) for estimate, cells in pairs]

    def _central(self, projections: Sequence[RateForecast]) -> Floats:
        """Log rates (member, step, age) at all ages."""
        pairs = zip(self._other_ages, projections, strict=True)
        return np.array([ages.complete(projection.log_rates) for ages, projection in pairs])

    def _refitted(self, steps: int, n_refits: int, streams: RandomStreams) -> Floats:
        """The central forecasts of fits to resampled deaths (Brouhns and others, 2005)."""
        # The sexes share their streams, but chance in their deaths is unrelated.
        generator = streams.child(2).generator(round(self._observed[0].deaths.sum()))
        centres = []
        for _ in range(n_refits):
            members = [cells.resampled(generator) for cells in self._observed]
            estimates = self._estimate(members, near=self.estimates)
            if all(estimate.converged for estimate in estimates):
                centres.append(self._central(self._project(estimates, members, steps)))
        if len(centres) < n_refits / 2:
            raise ModelError(
                f"Only {len(centres)} of the bootstrap's {n_refits} fits converged. Steady the "
                "model with cohort_constraints=3 and min_deaths=5, as its preset does."
            )
        return np.array(centres)

    def _to_deaths(self, log_rates: Floats) -> Floats:
        """Overwrites ``log_rates``: a new array for each step's draws would cost more than exp."""
        log_rates[log_rates > LARGEST_LOG_RATE] = LARGEST_LOG_RATE
        return self._training.deaths_from_mx(np.exp(log_rates, out=log_rates))


def _add_in_turn(draws: Floats, centres: Floats) -> None:
    """Add ``centres`` (member, refit, age) to ``draws`` (member, draw, age), round and round."""
    n_members, n_centres, n_ages = centres.shape
    n_left = draws.shape[1] % n_centres
    rounds, rest = np.split(draws, [draws.shape[1] - n_left], axis=1)
    rounds.reshape(n_members, -1, n_centres, n_ages)[:] += centres[:, None]
    rest += centres[:, :n_left]


# The parameters and the measures of fit that ``xmort.fit`` shows of a Poisson model.


def _parameter_type(dims: tuple[str, ...], long_name: str, quantity: str = "parameter") -> PartType:
    return PartType(dims, {"quantity": quantity, "long_name": long_name})


def poisson_layout(form: Form, grid: Grid) -> PartsLayout:
    parts = {
        "residuals": _parameter_type(("year", "age"), "deviance residual", "residuals"),
        **dict.fromkeys(("deviance", "log_likelihood", "aic", "bic"), PartType(())),
        **dict.fromkeys(("n_parameters", "n_cells"), PartType((), empty=0)),
    }
    coords = {
        "age": ("age", grid.ages),
        "component": ("component", np.arange(form.n_indices + form.common) + 1),
    }
    if form.age_effect:
        parts["age_effect"] = _parameter_type(("age",), "age effect, a(x)")
    kind = "fixed" if form.loadings else "parameter"
    parts["age_loading"] = _parameter_type(("component", "age"), "age loading, b(x)", kind)
    parts["period_index"] = _parameter_type(("component", "year"), "period index, k(t)")
    if form.cohort_constraints:
        parts["cohort_effect"] = _parameter_type(("cohort",), "cohort effect, g(c)")
        coords["cohort"] = ("cohort", np.unique(grid.cohorts))
    if form.common:
        coords["scope"] = ("component", np.array(["common", "own"]))
    return PartsLayout(parts, coords)


def poisson_parts(
    form: Form, estimates: Sequence[Estimate], members: Sequence[Cells], layout: PartsLayout
) -> dict[str, Part]:
    """The layout's variables. ``members`` hold the counts as observed, with nothing made up."""
    grid, first = members[0].grid, estimates[0]
    labels = {
        "year": grid.years,
        "age": grid.ages,
        "cohort": first.cohorts,
        "component": np.arange(len(first.indices)) + 1,
    }
    by_member = [
        _parameters(form, estimate) | _measures(estimate, cells)
        for estimate, cells in zip(estimates, members, strict=True)
    ]
    names = by_member[0].keys() & layout.parts.keys()
    return {name: Part(np.array([member[name] for member in by_member]), labels) for name in names}


def _fitted_rates(estimate: Estimate, cells: Cells) -> Floats:
    """(year, age). A cohort that was left out is scaled to match its own deaths."""
    rates, born = np.exp(estimate.log_rates(cells.grid)), cells.grid.cohorts
    if estimate.cohorts.size:
        used = ~np.isnan(rates)
        for cohort in np.setdiff1d(born, estimate.cohorts):
            diagonal = used & (born == cohort)
            # Half a death on each side keeps the rate positive where nobody died.
            expected = cells.exposure[diagonal] @ rates[diagonal]
            rates[diagonal] *= (cells.deaths[diagonal].sum() + 0.5) / (expected + 0.5)
    return rates


def _parameters(form: Form, estimate: Estimate) -> dict[str, Floats]:
    scale = 1 if form.loadings else estimate.loadings.sum(axis=1, keepdims=True)
    return {
        "age_effect": estimate.age_effect,
        "age_loading": estimate.loadings / scale,
        "period_index": estimate.indices * scale,
        "cohort_effect": estimate.cohort_effect,
    }


def _measures(estimate: Estimate, cells: Cells) -> dict[str, Floats | float]:
    known, deaths = cells.known, cells.deaths
    weights = np.broadcast_to(cells.year_weights[:, None], known.shape)
    means = np.where(known, cells.exposure * np.exp(estimate.log_rates(cells.grid)), np.nan)
    of_means = xlogy(deaths, means) - means
    deviances = 2 * weights * np.maximum(xlogy(deaths, deaths) - deaths - of_means, 0)
    log_likelihood = np.sum(weights * (of_means - gammaln(deaths + 1)), where=known)
    return {
        "residuals": np.sign(deaths - means) * np.sqrt(deviances),
        "deviance": deviances.sum(where=known),
        "log_likelihood": log_likelihood,
        "aic": 2 * estimate.n_parameters - 2 * log_likelihood,
        "bic": np.log(known.sum()) * estimate.n_parameters - 2 * log_likelihood,
        "n_parameters": estimate.n_parameters,
        "n_cells": known.sum(),
    }
