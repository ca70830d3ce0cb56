"""A part of your own: a histogram of each column, for quantiles within 1% of their true values.

The buckets grow geometrically, so no range is needed in advance. This is DDSketch (Masson, Rim and
Lee, 2019) without its limit on the number of buckets: each power of ten in the data takes 115.

Run it with `python -m examples.histograms`.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

import streamsketch as ss
from streamsketch.parts import Block, Context, Field, MergeContext, Part, register

RELATIVE_ERROR = 0.01
# Bucket i holds the magnitudes above GROWTH**(i - 1), up to GROWTH**i.
GROWTH = (1 + RELATIVE_ERROR) / (1 - RELATIVE_ERROR)
# Added to i, this is positive for every float64, so a key can carry the sign of its values.
BIAS = 1 - int(np.log(np.finfo(float).smallest_subnormal) / np.log(GROWTH))


@register
@dataclass(frozen=True)
class Histograms(Part):
    """The weight that each column has in each bucket. Only buckets in use are kept."""

    name = "examples:histograms"
    fields: ClassVar = {"keys": Field("k"), "weights": Field("kd")}
    # Under missing="mean", a missing value is left out of its own column's histogram only.
    takes_nan = True

    keys: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        values, width = block.to_numpy(), block.shape[1]
        rows, columns = np.nonzero(~np.isnan(values))
        keys, buckets = np.unique(_keys_of(values[rows, columns]), return_inverse=True)
        weights = np.zeros((len(keys), width))
        np.add.at(weights, (buckets, columns), block.weights[rows])
        return cls(keys, weights)

    def merge(self, other: Self, context: MergeContext) -> Self:
        keys = np.union1d(self.keys, other.keys)
        weights = np.zeros((len(keys), len(context.columns)))
        for part in (self, other):
            weights[np.searchsorted(keys, part.keys)] += part.weights
        return type(self)(keys, weights)

    def decay(self, factor: float, context: Context) -> Self:
        return type(self)(self.keys, factor * self.weights)

    def quantiles(self, shares: ArrayLike) -> np.ndarray:
        """A row of d weighted quantiles for each share, with NaN for a column that has no values.

        Each is within `RELATIVE_ERROR` of the least value that has that share of the weight at or
        below it, which is NumPy's method "inverted_cdf".
        """
        wanted = np.atleast_1d(np.asarray(shares, float))
        if not np.all((wanted >= 0) & (wanted <= 1)):
            raise ValueError(f"Shares must be from 0 to 1, not {shares}.")
        found = np.full((len(wanted), self.weights.shape[1]), np.nan)
        for column, weights in enumerate(self.weights.T):
            if len(used := np.flatnonzero(weights)):
                below = np.cumsum(weights[used])
                buckets = used[np.searchsorted(below / below[-1], wanted)]
                found[:, column] = _values_of(self.keys[buckets])
        return found


def _keys_of(values: np.ndarray) -> np.ndarray:
    """Integers in the order of the values, with 0 for zero."""
    logs = np.log(np.abs(values), out=np.zeros_like(values), where=values != 0)
    return (np.sign(values) * (np.ceil(logs / np.log(GROWTH)) + BIAS)).astype(np.int32)


def _values_of(keys: np.ndarray) -> np.ndarray:
    """The point of each bucket whose relative distance from both of its ends is the same."""
    return np.sign(keys) * (1 - RELATIVE_ERROR) * GROWTH ** (np.abs(keys) - BIAS)


def main() -> None:
    from examples import datasets

    flights, shares = datasets.flights(), [0.05, 0.5, 0.95, 0.999]
    columns = ["dep_delay", "arr_delay", "air_time", "distance"]
    sketch = ss.ingest(flights, columns=columns, missing="mean", parts=[Histograms])
    histograms = sketch.part(Histograms)

    print(f"== Flights: quantiles of {sketch.n_rows:,} rows, from {len(histograms.keys)} buckets")
    print(f"\n{'':<12}{'share':>8}{'sketch':>12}{'NumPy':>12}")
    for name, found in zip(sketch.columns, histograms.quantiles(shares).T, strict=True):
        exact = np.quantile(flights[name].drop_null().to_numpy(), shares, method="inverted_cdf")
        for share, ours, theirs in zip(shares, found, exact, strict=True):
            print(f"{name:<12}{share:>8.3f}{ours:>12.3f}{theirs:>12.3f}")


if __name__ == "__main__":
    main()
