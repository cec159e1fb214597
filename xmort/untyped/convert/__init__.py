"""Life tables from rates and from counts."""
