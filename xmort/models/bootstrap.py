"""How far ahead the paper's bootstrap can reach, given its need for past forecast errors."""

from xmort.errors import ModelError
from xmort.models.base import MIN_YEARS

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
