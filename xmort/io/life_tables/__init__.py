"""Reading life tables, counts and scales of improvement."""
