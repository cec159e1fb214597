"""The settings of the standard models of death counts."""

from dataclasses import KW_ONLY, dataclass

from xmort.errors import ModelError
from xmort.kernels.arrays import Ints
from xmort.models.base import MIN_YEARS, Fitted, Model, checked_joint_dim
from xmort.models.parts import PartsLayout
from xmort.models.poisson.cells import Grid
from xmort.models.poisson.fitted import FittedPoisson
from xmort.models.poisson.forms import FORMS, Form
from xmort.models.poisson.parts import poisson_layout
from xmort.models.poisson.projection import COHORT_PROCESSES, JUMP_OFFS
from xmort.models.training import Training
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

    Examples
    --------
    >>> PoissonModel("plat", ages=(60, 89), window=30, jump_off="observed").needs_counts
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
    def needs_counts(self) -> bool:
        return True

    @property
    def simulates(self) -> bool:
        return True

    @property
    def finds_outliers(self) -> bool:
        return self.outliers == "auto"

    @property
    def memory(self) -> int | None:
        return self.window

    @property
    def fit_seconds(self) -> float:
        return 0.01

    def fit(self, training: Training) -> Fitted:
        return FittedPoisson(self, training)

    def forecasts_open_rate(self, open_age: int) -> bool:
        return self.ages[1] == open_age

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        return poisson_layout(self._terms, Grid.of(years, ages, self.ages, self._terms))


def _checked_ages(ages: object) -> tuple[int, int]:
    """The first and last of a pair, or of a run of single ages such as ``range(55, 90)``."""
    given = [whole_number("ages", age, least=0) for age in listed(ages)]
    is_run = len(given) > 2 and given == list(range(given[0], given[-1] + 1))
    if not is_run and (len(given) != 2 or given[0] >= given[1]):
        raise ModelError(f"`ages` is the first and the last age, as in (55, 89), not {ages!r}.")
    return given[0], given[-1]
