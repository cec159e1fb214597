"""The value of a portfolio of annuities or of a pension scheme, and its longevity risk."""
