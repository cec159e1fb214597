"""Functional time-series models."""

from xmort.models.functional.model import FunctionalModel

__all__ = ["FunctionalModel"]
