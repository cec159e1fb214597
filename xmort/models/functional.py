"""The functional time-series model: transform, decompose, forecast the scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.draws import DrawnCurves
from xmort.kernels.lifetable import mx_from_deaths
from xmort.models.base import (
    HEAVY_REPAIR,
    MIN_YEARS,
    ZERO_BIAS_YEARS,
    DrawPlan,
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
from xmort.models.fitting import bootstrap_years, check_bootstrap, in_years, last_years, padded
from xmort.models.forecasters import (
    Coherent,
    ErrorModel,
    Forecaster,
    ScoreForecast,
    pick_years,
    random_walk_errors,
    replay_years,
    resolve_forecaster,
    series_paths,
)
from xmort.models.pca import (
    METHODS,
    STRUCTURES,
    USUAL_COMPONENTS,
    Decomposition,
    Pca,
    Term,
    product_ratio,
    univariate,
)
from xmort.models.smoothing import smoothed
from xmort.models.transforms import NO_REPAIR, Curves, Transform, curve_attrs, resolve_transform
from xmort.validation import check_choice, positive_number, whole_number


@dataclass(frozen=True)
class FunctionalModel(Model):
    """Forecast deaths through the principal components of their transformed curves.

    The defaults are Shang and Haberman's ``"mlfts"``.

    Its :func:`fit` is on the transformed scale, where the curves equal ``mean_curve + (scores *
    components).sum("component") + residuals``. It also has ``variance_explained`` (of a
    component's own decomposition), ``score_form`` and ``n_components``; unused components are NaN.
    With common components the coordinate ``scope`` tells ``"common"`` components from a member's
    ``"own"``, and ``common_share`` is the common ones' share of the variance of the scores.

    Parameters
    ----------
    transform
        ``"cdf"``, ``"cloglog"``, ``"clr"``, ``"clr-weighted"``, ``"alpha"``, ``"log-rate"``, or a
        :class:`Transform`.
    structure
        ``"univariate"`` fits each member of ``joint_dim`` alone, ``"multivariate"`` joins them
        into one curve, and ``"multilevel"`` gives them a common trend and one of their own.
        ``"product-ratio"`` decomposes their mean curve and each one's gap to it. The gaps'
        scores follow stationary autoregressions, so the members do not drift apart.
    n_components
        How many components to keep, or ``"evr"`` to choose by eigenvalue ratio. Up to 6, the
        number is capped at the rank of the curves; a larger one that exceeds it is an error.
    forecaster
        ``"ets"``, ``"arima"``, ``"ar"`` (ARIMA without moving averages, far quicker),
        ``"drift"``, ``"random-walk"``, or a :class:`Forecaster`.
    joint_dim
        The dimension, or several, whose members are fitted, or at least simulated, together.
    pca
        ``"functional"`` decomposes splines on a fine grid, ``"plain"`` the centred curves as they
        are, and ``"uncentred"`` (univariate only) the curves without removing their mean.
    half_life
        If given, a year's weight in the mean and the components halves every this many years
        before the origin.
    jump_off
        Start from the ``"fitted"`` curve of the last year, or from the ``"observed"`` one.
    max_age
        Older ages are pooled into the open group. None keeps them all.
    smooth
        First smooth each year's death rates over age, weighting each age by its deaths. This needs
        deaths and exposures. The fit, its residuals and the paths are then of the smooth curves.
    window
        If given, only this many of the last calendar years are fitted.
    outliers
        ``"auto"`` down-weights shock years, unless a forecast is told ``outliers="keep"``.

    References
    ----------
    Shang and Haberman (2025). Forecasting age distribution of deaths: cumulative distribution
    function transformation. *Insurance: Mathematics and Economics* 122.

    Hyndman and Ullah (2007). Robust forecasting of mortality and fertility rates: a functional data
    approach. *Computational Statistics & Data Analysis* 51.

    Hyndman, Booth and Yasmeen (2013). Coherent mortality forecasting: the product-ratio method with
    functional time series models. *Demography* 50.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    >>> model = xmort.FunctionalModel("clr", "univariate", n_components=2, forecaster="drift")
    >>> dx.mort.fit(model)["scores"].dims
    ('sex', 'component', 'year')
    """

    transform: str | Transform = "cdf"
    structure: str = "multilevel"
    n_components: int | str = USUAL_COMPONENTS
    forecaster: str | Forecaster = "ets"
    joint_dim: str | tuple[str, ...] = "sex"
    pca: str = "functional"
    half_life: float | None = None
    jump_off: str = "fitted"
    max_age: int | None = 110
    smooth: bool = False
    window: int | None = None
    outliers: str = "keep"

    simulates = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "joint_dim", checked_joint_dim(self.joint_dim))
        resolve_transform(self.transform)
        resolve_forecaster(self.forecaster)
        check_choice("structure", self.structure, STRUCTURES)
        check_choice("pca", self.pca, METHODS)
        check_choice("jump_off", self.jump_off, ("fitted", "observed"))
        check_choice("value of outliers", self.outliers, ("keep", "auto"))
        if isinstance(self.n_components, str):
            check_choice("rule for n_components", self.n_components, ("evr",))
        else:
            whole_number("n_components", self.n_components)
        if self.half_life is not None:
            positive_number("half_life", self.half_life)
        if self.max_age is not None:
            whole_number("max_age", self.max_age)
        if self.window is not None:
            whole_number("window", self.window, least=MIN_YEARS)
        if self.pca == "uncentred" and self.joint:
            raise ModelError('pca="uncentred" needs structure="univariate".')

    @property
    def joint(self) -> bool:
        return self.structure != "univariate"

    @property
    def min_members(self) -> int:
        return 2 if self.joint else 1

    @property
    def needs_counts(self) -> bool:
        return self.smooth

    @property
    def finds_outliers(self) -> bool:
        return self.outliers == "auto"

    @property
    def memory(self) -> int | None:
        return self.window

    @property
    def fit_seconds(self) -> float:
        return resolve_forecaster(self.forecaster)._fit_seconds + 0.03 * self.smooth

    def fit(self, training: Training) -> FittedFunctional:
        recent = last_years(training, self.window)
        curves = Curves.of(
            smoothed(recent) if self.smooth else recent, resolve_transform(self.transform)
        )
        n_members, n_years, _ = curves.values.shape
        years_back = np.arange(n_years)[::-1] * training.step
        recency = 0.5 ** (years_back / (self.half_life or np.inf))
        structure = STRUCTURES[self.structure] if n_members > 1 else univariate
        decomposition = structure(curves.values, Pca(self.pca, self.n_components, recency))
        forecaster = resolve_forecaster(self.forecaster)
        if structure is product_ratio:
            forecaster = Coherent(forecaster, n_common=len(decomposition.terms[0].scores))
        return FittedFunctional(
            training,
            curves,
            decomposition,
            forecaster,
            from_observed=self.jump_off == "observed",
            # Each sex may lose its own last years as shocks.
            by_calendar=self.finds_outliers,
        )

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        slots = most_components(self.n_components, len(years))
        multilevel = self.structure in ("multilevel", "product-ratio")
        return functional_layout(self.transform, ages, slots, multilevel=multilevel)


_PAPER = {
    "ufts": FunctionalModel(structure="univariate"),
    "mfts": FunctionalModel(structure="multivariate"),
    "mlfts": FunctionalModel(structure="multilevel"),
    "clr": FunctionalModel("clr-weighted", "univariate", pca="uncentred"),
}
FUNCTIONAL_PRESETS: dict[str, Model] = {
    **_PAPER,
    **{f"{name}-evr": replace(model, n_components="evr") for name, model in _PAPER.items()},
    "mlfts-arima": FunctionalModel(forecaster="arima"),
    "clr-centred": FunctionalModel("clr", "univariate"),
    "lee-carter": FunctionalModel("log-rate", "univariate", 1, "drift", pca="plain"),
    "lee-carter-coda": FunctionalModel("clr", "univariate", 1, "drift"),
    "naive": FunctionalModel("cdf", "univariate", forecaster="random-walk", jump_off="observed"),
}
_HYNDMAN_ULLAH = FunctionalModel(
    "log-rate", "univariate", forecaster="ar", half_life=6, smooth=True, window=50, outliers="auto"
)

SMOOTHED_PRESETS: dict[str, Model] = {
    "hyndman-ullah": _HYNDMAN_ULLAH,
    "product-ratio": replace(_HYNDMAN_ULLAH, structure="product-ratio"),
}


@lru_cache(maxsize=128)
def _picked(
    streams: RandomStreams, n_draws: int, n_errors: int, n_years: int
) -> tuple[Ints, Ints, Ints]:
    """Each draw's past error and year of residuals, and the first draw with the same two.

    Cached because every model and sex at an origin makes the same picks, holding the GIL.
    """
    generator = streams.generator()
    picks, years = (pick_years(size, n_draws, generator) for size in (n_errors, n_years))
    first = np.full((n_errors, n_years), n_draws)
    np.minimum.at(first, (picks, years), np.arange(n_draws))
    return picks, years, first[picks, years]


class FittedFunctional(Fitted):
    """A decomposition of curves, with a forecaster for its scores.

    The curves may be of only the last of the training years.
    """

    def __init__(
        self,
        training: Training,
        curves: Curves,
        decomposition: Decomposition,
        forecaster: Forecaster,
        *,
        from_observed: bool,
        by_calendar: bool,
    ) -> None:
        self.curves = curves
        self.decomposition = decomposition
        self.scores = decomposition.scores
        self.residuals = curves.values - decomposition.curves(self.scores)
        self._forecaster = forecaster
        self._ages, self._years = training.ages, training.years
        self._n_observed = int((training.weights[:, -self.scores.shape[1] :] > 0).all(axis=0).sum())
        self._last_period = int(training.years[-1]) // training.step if by_calendar else None
        jump = self.residuals[:, -1] if from_observed else 0
        self._ahead = decomposition._replace(mean=decomposition.mean + jump)
        self._forecasts: dict[int, ScoreForecast] = {}

    def forecast_scores(self, steps: int) -> ScoreForecast:
        if steps not in self._forecasts:
            self._forecasts[steps] = self._forecaster._fit(self.scores, steps)
        return self._forecasts[steps]

    def predict(self, steps: int) -> Floats:
        return self.curves.to_deaths(self._curves_ahead(steps))

    def fitted_mx(self) -> Floats:
        deaths = self.curves.to_deaths(self.decomposition.curves(self.scores))
        return padded(mx_from_deaths(deaths, self._ages), len(self._years))

    def findings(self, steps: range) -> Findings:
        ahead = self._curves_ahead(max(steps.stop, 1))[:, steps.start : steps.stop]
        repaired = self.curves.transform.negative_deaths(ahead)
        heavy = (repaired > HEAVY_REPAIR).any(axis=1)
        biased = self.curves.zero_bias > ZERO_BIAS_YEARS
        status = heavy * Status.HEAVILY_REPAIRED.value + biased * Status.BIASED_BY_ZEROS.value
        return Findings(self.curves.n_zeros, (repaired > NO_REPAIR).sum(axis=1), status)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        ages = self.curves.ages[: self.residuals.shape[-1]]
        parts = functional_parts(self.decomposition, self.forecast_scores(1).forms, ages, layout)
        parts["residuals"] = Part(self.residuals, {"age": ages})
        return in_years(parts, self._years[-self.scores.shape[1] :])

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return map(self.curves.to_deaths, self._paths(steps, n_draws, streams))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return map(self.curves.to_deaths, self._resampled(steps, n_draws, streams))

    def bounds(self, plan: DrawPlan) -> Floats:
        source = self._paths if plan.uncertainty == "paths" else self._resampled
        drawn = source(plan.steps, plan.n_draws, plan.streams)
        return self.curves.to_quantiles(drawn, plan.probabilities)

    def _curves_ahead(self, steps: int) -> Floats:
        curves = self._ahead.curves(self.forecast_scores(steps).point)
        if not np.isfinite(curves).all():
            raise ModelError("The forecast of the scores is not finite.")
        return curves

    def _paths(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[DrawnCurves]:
        forecast = self.forecast_scores(steps)
        errors = forecast.errors or self._errors_by_refitting(steps)
        n_years = self.scores.shape[1]
        scores = series_paths(
            forecast.point,
            errors,
            n_draws,
            streams,
            n_years=n_years,
            n_observed=self._n_observed,
            last_period=self._last_period,
        )
        # Residuals persist from year to year, so a path takes them in their order.
        return map(self._draw, scores, replay_years(n_years, n_draws, streams.generator(0, 1)))

    def _resampled(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[DrawnCurves]:
        n_years = self.scores.shape[1]
        check_bootstrap(n_years, steps)
        point = self.forecast_scores(steps).point
        past = self._forecaster._forecast_prefixes(self.scores, steps)
        for step in range(1, steps + 1):
            outcomes = self.scores[:, MIN_YEARS + step - 1 :]
            errors = outcomes - past[:, : outcomes.shape[1], step - 1]
            picks, years, twins = _picked(streams.child(step), n_draws, errors.shape[1], n_years)
            yield self._draw((point[:, step - 1, None] + errors).take(picks, axis=1), years, twins)

    def _draw(self, scores: Floats, residual_years: Ints, twins: Ints | None = None) -> DrawnCurves:
        bases, shapes, series = self._parts_of_draws
        return DrawnCurves(bases, residual_years, shapes, series, scores, twins)

    @cached_property
    def _parts_of_draws(self) -> tuple[Floats, Floats, Ints]:
        return self._ahead.mean[:, None] + self.residuals, *self._ahead.by_member()

    def _errors_by_refitting(self, steps: int) -> ErrorModel:
        if self.scores.shape[1] < bootstrap_years(1):
            raise ModelError(
                f"Paths from your own forecaster need {bootstrap_years(1)} training years "
                "to measure its errors. Pass levels=() for a point forecast."
            )
        past = self._forecaster._forecast_prefixes(self.scores, 1)[..., 0]
        return random_walk_errors(self.scores[:, MIN_YEARS:] - past, steps, drift=True)


# The principal components and scores that ``xmort.fit`` shows of a functional model.


def most_components(n_components: int | str, n_years: int) -> int:
    """The most components that one decomposition of ``n_years`` can have."""
    return max(n_years - 2, 1) if isinstance(n_components, str) else min(n_components, n_years)


def functional_layout(
    transform: str | Transform, ages: Ints, slots: int, *, multilevel: bool
) -> PartsLayout:
    """A decomposition takes up to ``slots`` components; a multilevel model has two."""
    parts = {
        "mean_curve": PartType(("age",), curve_attrs(transform)),
        "components": PartType(("component", "age"), {"quantity": "components"}),
        "scores": PartType(("component", "year")),
        "residuals": PartType(
            ("year", "age"),
            {"quantity": "residuals", "long_name": "residual, on the transformed scale"},
        ),
        "variance_explained": PartType(("component",)),
        "score_form": PartType(("component",), empty=np.array("", dtype="U40")),
        "n_components": PartType((), empty=0),
    }
    coords = {
        "age": ("age", ages if resolve_transform(transform).covers_open_group else ages[:-1]),
        "component": ("component", np.arange(slots * (2 if multilevel else 1)) + 1),
    }
    if multilevel:
        parts["common_share"] = PartType(())
        coords["scope"] = ("component", np.repeat(["common", "own"], slots))
    return PartsLayout(parts, coords)


def functional_parts(
    decomposition: Decomposition, forms: Sequence[str], ages: Ints, layout: PartsLayout
) -> dict[str, Part]:
    """The parts other than residuals, at the ``ages`` of the curves, in the layout's slots."""
    n_members, n_years = len(decomposition.mean), decomposition.terms[0].scores.shape[1]
    n_slots = len(layout.coords["component"][1])
    slots_each = n_slots // 2 if "scope" in layout.coords else n_slots
    components = np.full((n_members, n_slots, len(ages)), np.nan)
    scores = np.full((n_members, n_slots, n_years), np.nan)
    explained = np.full((n_members, n_slots), np.nan)
    score_form = np.full((n_members, n_slots), "", dtype="U40")
    # A member's own term is its last, and takes the last slots.
    ends = np.full(n_members, n_slots)
    terms = list(zip(decomposition.terms, decomposition.split(np.array(forms)), strict=True))
    for term, names in reversed(terms):
        ends[term.members] -= slots_each
        start = ends[term.members][0]
        place = term.members, slice(start, start + len(names))
        components[place], scores[place] = term.shapes, term.scores
        explained[place], score_form[place] = term.variance_explained, names
    parts = {
        "mean_curve": Part(decomposition.mean, {"age": ages}),
        "components": Part(components, {"age": ages}),
        "scores": Part(scores),
        "variance_explained": Part(explained),
        "score_form": Part(score_form),
        "n_components": Part((score_form != "").sum(axis=1)),
    }
    if "scope" in layout.coords and n_members > 1:
        parts["common_share"] = Part(_common_share(*decomposition.terms))
    return parts


def _common_share(common: Term, *specific: Term) -> Floats:
    """The common scores' share of the variance of each member's scores."""
    shared, *of_members = (term.scores.var(axis=1).sum() for term in (common, *specific))
    with np.errstate(invalid="ignore"):
        return shared / (shared + np.array(of_members))
