"""The records of narrow groups, a row of numbers each, and the chunks in which they are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamsketch._base.types import Array
from streamsketch._columns.missing import LARGEST
from streamsketch._linalg.buffers import aligned_zeros
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels import grouped, tiles
from streamsketch._linalg.kernels.grouped import COUNT, DIVISOR, SHIFT, WEIGHT
from streamsketch._linalg.kernels.householder import RUN
from streamsketch.parts._cancellation import settled
from streamsketch.parts._factor import Factor
from streamsketch.parts._moments import Moments
from streamsketch.parts._summary import Summary

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class GroupChunk:
    """The exact summaries of g consecutive groups of d columns, from group number `start` on.

    The fields are those of `Moments`, with a first axis of length g. `factor` is (g, d, d): the
    upper triangular factor of each group's centred, weighted rows. A group may have no rows.
    """

    start: int
    count: Array
    weight: Array
    divisor: Array
    shift: Array
    offset: Array
    minimum: Array
    maximum: Array
    factor: Array
    # (g, d) counts of the missing values seen, if there were any.
    missing: Array | None = None
    # If rows have been removed: (g, d) and (g,), and for each group whether it has lost any.
    error: Array | None = None
    weight_error: Array | float = 0.0
    has_lost: Array | bool = False

    @classmethod
    def of_moments(cls, start: int, moments: Sequence[Moments], factor: Array) -> Self:
        """Groups from their ordinary moments. `factor` has a first axis with one for each."""
        names = "count", "weight", "divisor", "shift", "offset", "minimum", "maximum"
        fields = {name: np.array([getattr(each, name) for each in moments]) for name in names}
        chunk = cls(start, factor=factor, **fields)
        if not (has_lost := np.array([each.error is not None for each in moments])).any():
            return chunk
        none = np.zeros(factor.shape[2])
        error = np.array([none if each.error is None else each.error for each in moments])
        weight_error = np.array([each.weight_error for each in moments])
        return replace(chunk, error=error, weight_error=weight_error, has_lost=has_lost)

    @classmethod
    def of_records(cls, start: int, records: Array, width: int, errors: Array | None) -> Self:
        """A row of `errors` is d errors, the weight's, and 1 if the group has lost rows."""
        factor = np.zeros((len(records), width, width))
        at = SHIFT + 4 * width
        for row in range(width):
            factor[:, row, row:] = records[:, at : at + width - row]
            at += width - row
        count = records[:, COUNT].astype(np.int64)
        weight, divisor = records[:, WEIGHT].copy(), records[:, DIVISOR].copy()
        shift, offset, minimum, maximum = _vectors(records, width).copy()
        chunk = cls(start, count, weight, divisor, shift, offset, minimum, maximum, factor)
        if errors is None:
            return chunk
        error, weight_error, has_lost = errors[:, :width], errors[:, width], errors[:, -1] > 0
        return replace(chunk, error=error, weight_error=weight_error, has_lost=has_lost)

    def to_records(self) -> tuple[Array, Array]:
        """The inverse of `of_records`, for groups that have lost rows. An empty one is zeros."""
        assert self.error is not None
        triangle = self.factor[:, *np.triu_indices(self.factor.shape[2])]
        vectors = self.shift, self.offset, self.minimum, self.maximum
        records = np.column_stack([self.count, self.weight, self.divisor, *vectors, triangle])
        errors = np.column_stack([self.error, self.weight_error, np.ones(len(self))])
        records[self.count == 0] = errors[self.count == 0] = 0.0
        return records, errors

    def settled(self) -> Self:
        """With exact zeros for each spread that is within the error that removals have left."""
        if self.error is None:
            return self
        is_flat, shift, offset, _ = settled(self)
        factor = np.where(is_flat[:, None], 0.0, self.factor) if is_flat.any() else self.factor
        return replace(self, shift=shift, offset=offset, factor=factor)

    @property
    def loss(self) -> Array:
        """The relative error that removals have left in each group's columns."""
        return np.zeros_like(self.shift) if self.error is None else settled(self).loss

    def __len__(self) -> int:
        return len(self.count)

    @property
    def mean(self) -> Array:
        return self.shift + self.offset

    def mean_from(self, origin: Array) -> Array:
        """mean − origin, without first rounding the mean."""
        return (self.shift - origin) + self.offset

    @property
    def squares(self) -> Array:
        return np.einsum("gij,gij->gj", self.factor, self.factor)

    def summary(self, index: int) -> Summary:
        """The chunk's group at `index`, as an ordinary exact sketch holds it."""
        R = self.factor[index].copy()
        moments = Moments(
            count=int(self.count[index]),
            weight=float(self.weight[index]),
            divisor=float(self.divisor[index]),
            shift=self.shift[index].copy(),
            offset=self.offset[index].copy(),
            squares=np.einsum("ij,ij->j", R, R),
            minimum=self.minimum[index].copy(),
            maximum=self.maximum[index].copy(),
            eps=_EPS,
        )
        if self.error is not None and np.broadcast_to(self.has_lost, len(self))[index]:
            weight_error = float(np.asarray(self.weight_error)[index])
            moments = replace(moments, error=self.error[index].copy(), weight_error=weight_error)
        return Summary.of(moments, Factor(R))


def record_size(width: int) -> int:
    return SHIFT + 4 * width + width * (width + 1) // 2


def _vectors(records: Array, width: int) -> Array:
    """A 4 × g × d view: the shifts, offsets, minima and maxima."""
    return records[:, SHIFT : SHIFT + 4 * width].reshape(-1, 4, width).swapaxes(0, 1)


def _scratch(width: int) -> tuple[Array, Array, Array]:
    size = width + 1
    return np.zeros((size, size)), aligned_zeros((size + 1) * RUN, np.float64), np.empty(size)


def add_rows(first: int, codes: Array, rows: Dense, weights: Array, records: Array) -> None:
    """Add row-major rows, in order of their codes, to records that start at group `first`."""
    width, routine = rows.shape[1], tiles.packer(rows.dtype, np.dtype(np.float64))
    source = routine, rows.lines, width * rows.dtype.itemsize
    grouped.add_rows(records, first, codes, *source, weights, *_scratch(width))


def add_records(first: int, codes: Array, others: Array, places: Array, records: Array) -> None:
    grouped.add_records(records, first, codes, others, places, *_scratch(len(places)))


def decay(width: int, factor: float, records: Array) -> None:
    records[:, WEIGHT : DIVISOR + 1] *= factor
    records[:, SHIFT + 4 * width :] *= np.sqrt(factor)


def decay_errors(factor: float, errors: Array) -> None:
    errors[:, :-1] *= factor


def check_errors(errors: Array, width: int) -> None:
    is_shaped = errors.dtype == np.float64 and errors.shape[1:] == (width + 2,)
    if not (is_shaped and np.all(np.isfinite(errors) & (errors >= 0))):
        raise ValueError("its groups' errors have the wrong shape, type or sign")


def put(at: Array, rows: Array, page: Array) -> None:
    page[at] = rows


def check(records: Array, width: int) -> None:
    """Raise `ValueError` unless rows could have given these records."""
    if records.dtype != np.float64 or records.shape[1:] != (record_size(width),):
        raise ValueError("its groups' arrays have the wrong shape or type")
    count, weight, vectors = records[:, COUNT], records[:, WEIGHT], _vectors(records, width)
    # Twice the widest distance between two inputs, so that rounding cannot reach it.
    reach = 4 * LARGEST
    largest = np.abs(records[:, SHIFT + 4 * width :]).max(axis=1)
    if not (
        np.isfinite(records).all()
        and np.all(records[:, :SHIFT] >= 0)
        and np.all((count == np.floor(count)) & (count <= 2**53))
        and not records[count == 0].any()
        and np.all(np.abs(vectors) <= reach)
        and np.all(vectors[2] <= vectors[3])
        and np.all(largest <= reach * np.sqrt(np.maximum(weight, 1.0)))
    ):
        raise ValueError("its groups hold numbers that no rows could give")
