"""What single labels and headings mean, for every reader."""
