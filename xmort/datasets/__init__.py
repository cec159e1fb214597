"""Life tables that come with xmort, so that examples need no download."""

from xmort.datasets.ssa import usa

__all__ = ["usa"]
