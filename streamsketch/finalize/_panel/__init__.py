"""Fixed effects and clustered errors, from a sketch of each cell: each combination of the keys."""
