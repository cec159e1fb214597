"""The default model: a local trend at each age that settles into one long-run rate."""

from xmort.models.trend.model import TrendModel

__all__ = ["TrendModel"]
