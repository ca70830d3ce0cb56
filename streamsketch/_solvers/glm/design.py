"""The coordinates that the sketch gives a model, and its loss in them.

From the sketch comes a matrix T for which the rows U·T are orthonormal, or nearly so if the sketch
is random. Coefficients are T·z. Newton's method works on z, so means, units and correlations of the
features cost it no digits, and collinear features get the solution of least norm.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch._base.types import Array
from streamsketch._sketch.proxy import Proxy
from streamsketch._solvers.glm.families import Family
from streamsketch._solvers.glm.passes import changed
from streamsketch._solvers.glm.score import Score, Scorer
from streamsketch.finalize._columns import require_embedding
from streamsketch.finalize._fitting.least_squares import Regressors

# A Gram matrix of the rows as they are loses the square of T's growth. Beyond this, each row is
# multiplied by T first.
_MOST_GROWTH = 300


@dataclass(frozen=True)
class Design:
    proxy: Proxy
    regressors: Regressors
    used: list[int]
    # A row for each of the sketch's columns, and one for the constant.
    T: Array
    # The ridge's part of the Hessian. The loss has half of zᵀ·penalty·z.
    penalty: Array
    # For the coefficients of zero.
    scorer: Scorer

    @classmethod
    def of(
        cls,
        proxy: Proxy,
        family: Family,
        target: int,
        used: list[int],
        intercept: bool,
        ridge: float,
        is_frequency: bool,
    ) -> "Design":
        require_embedding(proxy, f"A regression on {len(used):,} features", len(used))
        regressors = Regressors.of(proxy, used, center=intercept, ridge=ridge)
        moments, right = proxy.moments, regressors.inverse.right
        shift = moments.mean if intercept else np.zeros(proxy.width)
        if family.name != "gaussian":
            shift[target] = 0.0
        T = np.zeros((proxy.width + 1, right.shape[1] + intercept))
        T[used, : right.shape[1]] = right
        if intercept:
            # The shift is the mean as float64 has it, which a huge mean leaves visibly off.
            T[-1] = -moments.mean_from(shift) @ T[:-1]
            T[-1, -1] = moments.weight**-0.5
        growth = np.sqrt(moments.norms_squared(intercept)) * np.abs(T[:-1]).max(axis=1, initial=0)
        basis = T if growth.max() > _MOST_GROWTH else None
        penalty = ridge * T[:-1].T @ T[:-1] if ridge else np.zeros((T.shape[1],) * 2)
        scorer = Scorer(family, target, shift, basis, is_frequency, np.empty(0))
        return cls(proxy, regressors, used, T, penalty, scorer)

    @property
    def family(self) -> Family:
        return self.scorer.family

    @property
    def has_intercept(self) -> bool:
        return self.regressors.center

    @property
    def target_mean(self) -> float:
        return float(self.proxy.moments.mean_from(self.scorer.shift)[self.scorer.target])

    def null(self) -> Array:
        """The best z without features."""
        z = np.zeros(self.T.shape[1])
        if self.has_intercept:
            z[-1] = self.family.link(self.target_mean) / self.T[-1, -1]
        return z

    def scorer_at(self, z: Array, probe: Array | None = None, **wanted: Any) -> Scorer:
        if self.scorer.basis is None:
            z, probe = self.T @ z, None if probe is None else self.T @ probe
        return replace(self.scorer, coef=z, probe=probe, **wanted)

    def in_coordinates(self, score: Score) -> Score:
        """`score` with its derivatives in z, and its clusters' meat."""
        if score.clusters is not None:
            clusters = score.clusters.joined()
            score = replace(score, clusters=clusters, meat=clusters.sums[0].T @ clusters.sums[0])
        if self.scorer.basis is not None:
            return score
        T = self.T
        with np.errstate(all="ignore"):
            hessian, meat = (M if M is None else T.T @ M @ T for M in (score.hessian, score.meat))
            return replace(score, gradient=score.gradient @ T, hessian=hessian, meat=meat)

    def largest_move(self, step: Array) -> float:
        """About the most that this step can change any row's predictor."""
        moments, shift, coef = self.proxy.moments, self.scorer.shift, np.abs(self.T @ step)
        reach = np.maximum(moments.maximum - shift, shift - moments.minimum)
        by_norm = np.linalg.norm(step) * math.sqrt(moments.count / moments.weight)
        return float(min(reach @ coef[:-1] + coef[-1], by_norm))

    def checked(self, score: Score | None, z: Array) -> Score:
        """`score`, if its rows have the count and the sums that the sketch's have."""
        moments, count = self.proxy.moments, score.count if score else 0
        difference = f"The first pass read {moments.count:,} rows, and a later one {count:,}"
        if score is not None and count == moments.count:
            difference = "A later pass read other values than the first"
            coef, target = self.T @ z, self.scorer.target
            mean = np.append(moments.mean_from(self.scorer.shift), 1.0)
            size = np.abs(mean) + np.append(np.sqrt(moments.squares / moments.weight), 0.0)
            found = np.array([score.weight, score.targets, score.predictors]) / moments.weight
            expected, sizes = (1, mean[target], mean @ coef), (1, size[target], size @ abs(coef))
            # A fill for missing values is rounded at the size of the mean.
            fills = 4 * np.spacing(np.abs(moments.mean))
            slack = max(1e-9, 100 * moments.eps) * np.array(sizes)
            slack += [0, fills[target], fills @ abs(coef[:-1])]
            if np.all(np.abs(found - expected) <= slack):
                return score
        raise changed(f"{difference}.")
