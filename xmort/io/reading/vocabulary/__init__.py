"""What single labels, headings and numbers mean."""
