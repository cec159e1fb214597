"""From records to labelled arrays, and from those to a life table or counts."""
