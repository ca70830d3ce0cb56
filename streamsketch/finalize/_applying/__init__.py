"""Applying a result to any input, as a stream of Arrow batches."""
