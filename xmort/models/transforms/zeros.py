"""Zero deaths, which most transforms cannot take."""

from dataclasses import dataclass

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints


def replace_zeros(deaths: Floats, which: str) -> tuple[Floats, Ints]:
    """Replace zeros in (member, year, age) by half the smallest positive value at their age.

    ``which`` is a transform's ``rejects_zeros``. An age that is always zero in one member borrows
    from the others, and stays zero if it is so in all. Also returns each member's count.
    """
    zero = deaths == 0
    if which == "ends":
        leading = np.logical_and.accumulate(zero, axis=-1)
        zero = leading | np.logical_and.accumulate(zero[..., ::-1], axis=-1)[..., ::-1]
    if which == "none" or not zero.any():
        return deaths, np.zeros(len(deaths), dtype=np.int64)
    smallest = np.where(deaths > 0, deaths, np.inf).min(axis=1, keepdims=True)
    smallest = np.where(np.isinf(smallest), smallest.min(axis=0), smallest)
    zero &= np.isfinite(smallest)
    filled = np.where(zero, smallest / 2, deaths)
    return filled / filled.sum(axis=-1, keepdims=True), zero.sum(axis=(1, 2))


@dataclass(frozen=True)
class AgeSupport:
    """The ages that a model works on: those with deaths in some training year.

    Where members stop at different ages, the oldest are pooled into the last age they all reach.
    """

    kept: Ints
    oldest_split: Floats
    """(member, age): how each member's pooled deaths divide, from the last kept age on."""

    @classmethod
    def of(cls, deaths: Floats) -> "AgeSupport":
        totals = np.nansum(deaths, axis=1)
        last = min(np.flatnonzero(member)[-1] for member in totals)
        kept = np.append(np.flatnonzero(totals[:, :last].any(axis=0)), last)
        if len(kept) < 2:
            raise ModelError("All deaths fall in one age group, so there is no curve to model.")
        oldest = totals[:, last:]
        return cls(kept, oldest / oldest.sum(axis=-1, keepdims=True))

    @property
    def n_ages(self) -> int:
        return int(self.kept[-1]) + self.oldest_split.shape[-1]

    def restrict(self, deaths: Floats) -> Floats:
        """(member, any, age) on the kept ages."""
        return np.add.reduceat(deaths, self.kept, axis=-1)

    def restore(self, deaths: Floats) -> Floats:
        """The inverse of :meth:`restrict`."""
        if len(self.kept) == self.n_ages:
            return deaths
        full = np.zeros((*deaths.shape[:-1], self.n_ages))
        full[..., self.kept] = deaths
        full[..., self.kept[-1] :] = deaths[..., -1:] * self.oldest_split[:, None]
        return full
