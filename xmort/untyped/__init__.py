"""Conversions and summaries of life tables."""
