"""Backtests, their scores, and comparisons of models and vintages."""
