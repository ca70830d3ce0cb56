"""Matplotlib pictures of results. They need the extra `plot`.

Each function draws on `ax`, or else on a new figure, and returns the axes.
"""

from streamsketch.plot._columns import chosen_columns, coefficients, leverage, loadings
from streamsketch.plot._spectrum import error_by_rank, spectrum

__all__ = ["chosen_columns", "coefficients", "error_by_rank", "leverage", "loadings", "spectrum"]
