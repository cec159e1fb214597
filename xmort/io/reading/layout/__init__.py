"""Finding the table in a sheet of cells, and labelling its values."""
