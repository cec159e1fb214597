"""Data that come with xmort, so that examples need no download."""

from xmort.datasets.simulated import simulate_counts
from xmort.datasets.ssa import usa

__all__ = ["simulate_counts", "usa"]
