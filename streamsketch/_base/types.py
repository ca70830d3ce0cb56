"""Type aliases used throughout."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# A start, and a stop that is left out.
Span = tuple[int, int]
