"""Transforming, fitting and forecasting labelled life tables."""
