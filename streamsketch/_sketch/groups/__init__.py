"""A sketch for each key."""
