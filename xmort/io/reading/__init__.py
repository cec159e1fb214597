"""Reading life tables and counts from sheets of cells."""
