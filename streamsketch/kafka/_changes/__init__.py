"""Keeping a sketch equal to a table, from the events that describe its changes."""
