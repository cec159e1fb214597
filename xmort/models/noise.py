"""Random numbers that are tied to past years.

They count years back from the origin, so two series that use the same numbers draw on the same
years. That is what keeps ages, components and sexes dependent, even when they are fitted apart.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from xmort.kernels.arrays import Floats, Ints


def pick_years(n_years: int, n_draws: int, generator: np.random.Generator) -> Ints:
    """Uniform positions in a series of ``n_years``."""
    return n_years - 1 - (generator.random(n_draws) * n_years).astype(np.int64)


def replay_years(n_years: int, n_draws: int, generator: np.random.Generator) -> Iterator[Ints]:
    """Positions that start anywhere and move a year at a time, turning round at either end."""
    start = pick_years(n_years, n_draws, generator)
    direction = generator.choice([-1, 1], n_draws)
    for step in count():
        position = (start + step * direction) % (2 * n_years)
        yield np.minimum(position, 2 * n_years - 1 - position)


def year_multipliers(n_years: int, n_draws: int, generator: np.random.Generator) -> Floats:
    """(year, draw) weights: ``errors @ weights`` is normal, with the errors' second moments."""
    newest_first = generator.standard_normal((n_years, n_draws))
    return newest_first[::-1] / np.sqrt(n_years)


def spread_factors(degrees_of_freedom: int, n_draws: int, generator: np.random.Generator) -> Floats:
    """A factor for each path that allows for a variance estimated from few years."""
    return np.sqrt(degrees_of_freedom / generator.chisquare(degrees_of_freedom, n_draws))
