"""From the bytes of a file to sheets of cells or to frames, whatever they mean."""
