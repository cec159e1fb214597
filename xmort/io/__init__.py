"""Reading tables, and writing archives and spreadsheets."""
