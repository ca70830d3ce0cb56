"""What a regression needs from a solver, and the solver that works on the proxy."""

from dataclasses import dataclass

import numpy as np

from streamsketch._base.types import Array
from streamsketch._sketch.proxy import Proxy
from streamsketch.finalize._columns import require_embedding
from streamsketch.finalize._fitting.least_squares import Regressors
from streamsketch.finalize._fitting.uncertainty import Uncertainty


@dataclass(frozen=True)
class Solution:
    """`coef`, `achieved` and `least` are as in `Fit`, and `collinear` has a flag a feature."""

    coef: Array
    achieved: Array
    least: Array
    errors: Uncertainty
    rank: int
    collinear: Array
    exact: bool


def solve_on_sketch(
    proxy: Proxy, used: list[int], targets: list[int], intercept: bool, ridge: float
) -> Solution:
    require_embedding(proxy, f"A regression on {len(used):,} features", len(used))
    design = Regressors.of(proxy, used, center=intercept, ridge=ridge)
    fit = design.fit(targets)
    mean = proxy.moments.mean[used] if intercept else np.zeros(len(used))
    errors = Uncertainty.of(design, fit, mean, ridge)
    collinear = design.inverse.collinear
    return Solution(fit.coef, fit.achieved, fit.least, errors, design.rank, collinear, proxy.exact)
