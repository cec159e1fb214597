"""Prices of annuities and insurances, and the value and risk of a portfolio."""

from xmort.actuarial.portfolio.valuation import value_portfolio
from xmort.actuarial.pricing import annuity, insurance

__all__ = ["annuity", "insurance", "value_portfolio"]
