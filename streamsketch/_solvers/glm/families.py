"""The families of generalised linear models, each with its canonical link.

A row has a target y and a linear predictor η. Its loss is the negative log-likelihood, without the
terms that depend on y alone. The loss has slope −(y − μ) in η, and curvature the variance of y.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.likelihood import LARGEST_LOG_MEAN


class Family(ABC):
    name: ClassVar[str]
    lowest: ClassVar[float] = -math.inf
    highest: ClassVar[float] = math.inf
    # What the target must be, and what to do if it is not.
    needs: ClassVar[str] = ""

    @abstractmethod
    def terms(self, y: Array, predictor: Array) -> tuple[Array, Array, Array]:
        """Each row's loss, residual and variance."""

    @abstractmethod
    def link(self, mean: float) -> float: ...

    @abstractmethod
    def constants(self, y: Array, weights: Array) -> tuple[float, float]:
        """Two weighted sums that depend on y alone: the least loss, and what the loss omits."""

    def setbacks(self, y: Array, moves: Array) -> Array:
        """How far each predictor moves in a direction in which its loss finally rises."""
        return np.maximum(moves * (y < self.highest), -moves * (y > self.lowest))


class Gaussian(Family):
    name = "gaussian"

    def terms(self, y: Array, predictor: Array) -> tuple[Array, Array, Array]:
        residual = y - predictor
        return residual**2 / 2, residual, np.ones(len(y))

    def link(self, mean: float) -> float:
        return mean

    def constants(self, y: Array, weights: Array) -> tuple[float, float]:
        return 0.0, 0.0


class Binomial(Family):
    name, lowest, highest = "binomial", 0.0, 1.0
    needs = "from 0 to 1. Recode it as 0 and 1, or as a share with the trials as weight"

    def terms(self, y: Array, predictor: Array) -> tuple[Array, Array, Array]:
        # The smaller of the two probabilities keeps its digits, however small it is.
        odds, is_high = np.exp(-np.abs(predictor)), predictor >= 0
        smaller, miss = odds / (1 + odds), y - is_high
        residual = miss + np.where(is_high, smaller, -smaller)
        return np.log1p(odds) - miss * predictor, residual, smaller * (1 - smaller)

    def link(self, mean: float) -> float:
        return math.log(mean) - math.log1p(-mean)

    def constants(self, y: Array, weights: Array) -> tuple[float, float]:
        shares = y[between := (y > 0) & (y < 1)]
        entropy = -shares * np.log(shares) - (1 - shares) * np.log1p(-shares)
        return float(weights[between] @ entropy), 0.0


class Poisson(Family):
    name, lowest = "poisson", 0.0
    needs = "at least 0. Correct it, or choose another family"

    def terms(self, y: Array, predictor: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(np.minimum(predictor, LARGEST_LOG_MEAN))
        return mean - y * predictor, y - mean, mean

    def link(self, mean: float) -> float:
        return math.log(mean)

    def constants(self, y: Array, weights: Array) -> tuple[float, float]:
        from scipy import special

        return float(weights @ (y - special.xlogy(y, y))), float(weights @ special.gammaln(y + 1))


FAMILIES: dict[str, Family] = {each.name: each for each in (Gaussian(), Binomial(), Poisson())}
