"""Transforming, fitting and forecasting labelled life tables."""

from xmort.forecasting.diagnosis import diagnose
from xmort.forecasting.fits import fit
from xmort.forecasting.forecasts import forecast
from xmort.forecasting.transforming import inverse_transform, transform

__all__ = ["diagnose", "fit", "forecast", "inverse_transform", "transform"]
