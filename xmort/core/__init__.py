"""What a life table, counts and a result are: parsed once, and made into xarray once."""
