"""Functions that read data and run sketches."""
