"""Formats that hold a matrix, dense or sparse, and not a table."""
