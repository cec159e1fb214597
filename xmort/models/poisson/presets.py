"""The standard models by name, with settings chosen in backtests of 16 countries."""

from dataclasses import replace

from xmort.models.base import Model
from xmort.models.poisson.model import PoissonModel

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
