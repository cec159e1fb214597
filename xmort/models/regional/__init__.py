"""Regions that add up: a forecast of the whole, and each region's smooth deviation from it."""

from xmort.models.regional.model import RegionalModel

__all__ = ["RegionalModel"]
