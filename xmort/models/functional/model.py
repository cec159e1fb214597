"""The functional time-series model: transform, decompose, forecast the scores."""

from dataclasses import dataclass

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Ints
from xmort.models.base import MIN_YEARS, Model, checked_joint_dim
from xmort.models.forecasters import Forecaster, resolve_forecaster
from xmort.models.forecasters.coherent import Coherent
from xmort.models.functional.curves import Curves
from xmort.models.functional.fitted import FittedFunctional
from xmort.models.functional.parts import functional_layout, most_components
from xmort.models.functional.pca import METHODS, USUAL_COMPONENTS, Pca
from xmort.models.functional.structures import STRUCTURES, product_ratio, univariate
from xmort.models.parts import PartsLayout
from xmort.models.smoothing import smoothed
from xmort.models.training import Training
from xmort.models.transforms import Transform, resolve_transform
from xmort.models.window import last_years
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
    def simulates(self) -> bool:
        return True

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
