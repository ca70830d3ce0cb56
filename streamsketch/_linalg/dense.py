"""A matrix of numbers that the kernels read in place, whoever owns the memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._linalg.buffers import pooled_array
from streamsketch._linalg.kernels import tiles


def work_dtype(dtype: np.dtype) -> np.dtype:
    """float32 where it holds every value of `dtype` exactly, else float64."""
    exact = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if exact else np.float64)


@dataclass(frozen=True)
class Dense:
    """n × d numbers of one type, as the addresses of contiguous rows or contiguous columns.

    Arrow columns and both NumPy orders all have this form, so none of them needs a copy.
    """

    lines: Array
    dtype: np.dtype
    by_row: bool
    shape: tuple[int, int]
    # Keeps the memory behind `lines` alive.
    owner: Any
    # The caller already knows of NaN among the values, which saves a wasted attempt to fold them.
    has_missing: bool = False

    @classmethod
    def of(cls, array: Array, *, has_missing: bool = False) -> "Dense":
        """View a 2-D array of integers, floats or booleans; copy only what kernels cannot read."""
        dtype = array.dtype
        if not dtype.isnative or dtype.char in "eg" or not array.flags.aligned:
            array = array.astype(work_dtype(dtype))
        elif dtype.kind == "b":
            array = array.view(np.uint8)
        if array.itemsize not in array.strides:
            array = np.array(array, order="C")
        by_row = array.strides[1] == array.itemsize
        axis = 0 if by_row else 1
        steps = np.arange(array.shape[axis], dtype=np.int64) * array.strides[axis]
        shape = (array.shape[0], array.shape[1])
        return cls(steps + array.ctypes.data, array.dtype, by_row, shape, array, has_missing)

    @classmethod
    def of_columns(
        cls,
        addresses: Array,
        dtype: np.dtype,
        n_rows: int,
        owner: Any,
        *,
        has_missing: bool = False,
    ) -> "Dense":
        """View columns of `n_rows` contiguous values that start at the int64 `addresses`."""
        return cls(addresses, dtype, False, (n_rows, len(addresses)), owner, has_missing)

    @classmethod
    def stack(cls, pieces: Sequence["Dense"]) -> "Dense":
        """The rows of all pieces in order. Free for row-major pieces of one type."""
        if len(pieces) == 1:
            return pieces[0]
        dtype = np.result_type(*{work_dtype(piece.dtype) for piece in pieces})
        pieces = [
            piece if piece.by_row and piece.dtype == dtype else cls.of(piece.to_array(dtype))
            for piece in pieces
        ]
        lines = np.concatenate([piece.lines for piece in pieces])
        return cls(lines, dtype, True, (len(lines), pieces[0].shape[1]), pieces)

    @classmethod
    def beside(cls, pieces: Sequence["Dense"]) -> "Dense":
        """The columns of all pieces in order. Free for column-major pieces of one type."""
        dtype = np.result_type(*{work_dtype(piece.dtype) for piece in pieces})
        has_missing = any(piece.has_missing for piece in pieces)
        pieces = [piece.by_column(dtype) for piece in pieces]
        lines = np.concatenate([piece.lines for piece in pieces])
        return cls.of_columns(lines, dtype, pieces[0].shape[0], pieces, has_missing=has_missing)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def size_of_first(self, n_rows: int) -> int:
        return n_rows * self.shape[1]

    def owned(self) -> "Dense":
        """A row-major copy, for keeping after the caller has reused its buffer."""
        return Dense.of(self.to_array(work_dtype(self.dtype)))

    @property
    def T(self) -> "Dense":
        return replace(self, by_row=not self.by_row, shape=(self.shape[1], self.shape[0]))

    def by_column(self, dtype: np.dtype) -> "Dense":
        """The same numbers as contiguous columns of float32 or float64."""
        if not self.by_row and self.dtype == dtype:
            return self
        return Dense.of(self.T.to_array(dtype), has_missing=self.has_missing).T

    def columns(self, positions: Array) -> "Dense":
        """The columns at the int64 `positions`. Row-major data is copied unless they are a run."""
        shape = self.shape[0], len(positions)
        if not self.by_row:
            return replace(self, lines=self.lines[positions], shape=shape)
        if np.all(np.diff(positions) == 1):
            return replace(self, lines=self.lines + positions[0] * self.dtype.itemsize, shape=shape)
        return Dense.of(
            self.T.take(positions, work_dtype(self.dtype)), has_missing=self.has_missing
        ).T

    def slice(self, start: int, stop: int) -> "Dense":
        stop = min(stop, self.shape[0])
        lines = self.lines[start:stop] if self.by_row else self.lines + start * self.dtype.itemsize
        return replace(self, lines=lines, shape=(stop - start, self.shape[1]))

    def take(self, rows: Array, dtype: Any = np.float64) -> Array:
        """A row-major copy of the rows at the int64 positions `rows`."""
        out = np.empty((len(rows), self.shape[1]), dtype)
        tiles.gather_rows(self.lines, np.empty(0, self.dtype), self.by_row, rows, out)
        return out

    def to_array(
        self,
        dtype: Any = np.float64,
        workers: int = 1,
        each: Callable[[int, Array], None] | None = None,
    ) -> Array:
        """A row-major copy as float32 or float64. `each` sees each thread's rows, from a row on."""
        out = pooled_array(self.shape, np.dtype(dtype))
        routine = tiles.packer(self.dtype, out.dtype)

        def copy(start: int, stop: int) -> None:
            tiles.copy_rows(routine, self.slice(start, stop).lines, self.by_row, out[start:stop])
            if each:
                each(start, out[start:stop])

        run_all(copy, spans(len(out), useful_workers(workers, out.size), 8))
        return out
