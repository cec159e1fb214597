"""The standard models of death counts: Lee-Carter, Cairns-Blake-Dowd and their cohort relatives."""

from xmort.models.poisson.model import PoissonModel

__all__ = ["PoissonModel"]
