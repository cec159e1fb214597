"""Prices of annuities and insurances, and the value and risk of a portfolio."""
