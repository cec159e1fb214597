"""Tables with a row for each person: their headings, their dates, and errors that name the row."""
