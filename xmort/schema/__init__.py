"""Dimension names, validation and attributes."""
