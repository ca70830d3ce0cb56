"""The pieces of `regress`: its columns, its passes over the data, and Newton's method."""
