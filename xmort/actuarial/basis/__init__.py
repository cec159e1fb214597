"""A mortality basis: a standard table, adjusted to experience and projected."""
