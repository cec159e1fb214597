"""Reviewing a valuation: the scheme's experience, next year's risk, and why the value changed."""
