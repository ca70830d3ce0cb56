"""Batches of any kind into blocks of numbers."""
