"""The result of `streamsketch.lstsq`, which `finalize.load` opens too."""

from dataclasses import dataclass
from typing import Any

from streamsketch._base.types import Array
from streamsketch._sketch.storage.results import Storable


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquares(Storable):
    """The solution of a least-squares problem with d unknowns.

    Attributes
    ----------
    x : (d,) array, or (d, k) for k right-hand sides
    residual_norm : float, or (k,) array
        ‖Ax − b‖, measured on all rows. It does not include the ridge penalty.
    iterations : int
        Steps of conjugate gradients. Each reads A once.
    rank : int
        The numerical rank of A. It is min(n, d) if `ridge` is larger than rounding error.
    """

    x: Array
    residual_norm: Any
    iterations: int
    rank: int
