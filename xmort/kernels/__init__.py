"""Array-only arithmetic that several layers need."""
