"""From any input to batches that know their source and their first row."""
