"""Tables with a row for each person: reading, headings, and errors that name the row."""
