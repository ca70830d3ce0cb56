"""A matrix that can be read many times: sketched once, then multiplied at each step."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers, worker_count
from streamsketch._base.types import Array
from streamsketch._linalg.buffers import aligned_zeros
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels import normal, tiles
from streamsketch._linalg.operators.sparse import Scatter, sparse_sign
from streamsketch._linalg.operators.streams import numbered_streams
from streamsketch._linalg.products import Sum, project
from streamsketch._linalg.sparse import checked_csr
from streamsketch._solvers.operands import first_missing

# The operator is made for this many rows at a time.
_SKETCH_ROWS = 2**18
_COPIED_NUMBERS = 2**17


class Tall:
    """What the solver needs of an n × d matrix. Vectors are the rows of 2-D arrays."""

    shape: tuple[int, int]
    # The count of numbers that a pass reads.
    stored: int

    def normal(self, vectors: Array, images: Array) -> Array:
        """Add A·v to each image, in place, and return Aᵀ·image. One read, on every core."""
        workers = useful_workers(worker_count(), self.stored * len(vectors))
        vectors = np.ascontiguousarray(vectors)

        def run(start: int, stop: int) -> Array:
            sums = np.zeros((2, *vectors.shape))
            self._normal(start, stop, vectors, images, sums)
            return sums[0] + sums[1]

        return np.sum(run_all(run, spans(self.shape[0], workers, normal.BLOCK_ROWS)), axis=0)

    def sketch(self, size: int, seed: int, targets: Array) -> tuple[Array, Array]:
        """S·A, and S·b for each row b of `targets`. With `size` = n, S is the identity."""
        n_rows, width = self.shape
        if size == n_rows:
            return self.rows(0, n_rows), targets
        total, sketched = np.zeros((size, width)), np.zeros((len(targets), size))
        for start, stop in self._sketch_spans(size):
            scatter = sparse_sign(numbered_streams(seed, "lstsq", np.arange(start, stop)), size)
            self._add_sketch(start, stop, scatter, total)
            sketched += targets[:, start:stop] @ scatter.to_csr()
        return total, sketched

    def first_missing(self) -> tuple[int, int] | None:
        """The row and column of the first number that is not finite."""
        step = max(1, _COPIED_NUMBERS // self.shape[1])
        for start in range(0, self.shape[0], step):
            if missing := first_missing(self.rows(start, start + step)):
                return start + missing[0], missing[1]
        return None

    def rows(self, start: int, stop: int) -> Array:
        """A float64 copy."""
        raise NotImplementedError

    def _sketch_spans(self, size: int) -> list[tuple[int, int]]:
        return spans(self.shape[0], -(-self.shape[0] // _SKETCH_ROWS))

    def _add_sketch(self, start: int, stop: int, scatter: Scatter, total: Array) -> None:
        raise NotImplementedError

    def _normal(self, start: int, stop: int, vectors: Array, images: Array, sums: Array) -> None:
        raise NotImplementedError


class DenseTall(Tall):
    """Pieces, one above another. A piece that is an array is converted afresh at each read."""

    def __init__(self, pieces: Sequence[Dense | Array]) -> None:
        self._pieces = pieces
        self._edges = np.cumsum([0, *(piece.shape[0] for piece in pieces)])
        self.shape = int(self._edges[-1]), pieces[0].shape[1]
        self.stored = self.shape[0] * self.shape[1]

    @classmethod
    def of(cls, array: Array) -> "DenseTall":
        readable = array.dtype.isnative and array.dtype.char not in "eg" and array.flags.aligned
        if readable and array.itemsize in array.strides:
            return cls([Dense.of(array)])
        step = max(1, _COPIED_NUMBERS // array.shape[1])
        return cls([array[start : start + step] for start in range(0, len(array), step)])

    def rows(self, start: int, stop: int) -> Array:
        return np.concatenate([block.to_array() for block in self._blocks(start, stop)])

    def _blocks(self, start: int, stop: int) -> Iterator[Dense]:
        first = int(np.searchsorted(self._edges, start, "right")) - 1
        for piece, edge in zip(self._pieces[first:], self._edges[first:].tolist(), strict=False):
            if edge >= stop:
                return
            low, high = max(0, start - edge), stop - edge
            yield piece.slice(low, high) if isinstance(piece, Dense) else Dense.of(piece[low:high])

    def _sketch_spans(self, size: int) -> list[tuple[int, int]]:
        # Each span rewrites the whole sketch, so short pieces are joined. Long ones stay in place.
        cuts = [0]
        for low, high in pairwise(self._edges.tolist()):
            if high - low >= size:
                cuts.extend([*range(low, high, _SKETCH_ROWS), high])
            elif high - cuts[-1] >= size:
                cuts.append(high)
        cuts = sorted({*cuts, self.shape[0]})
        return list(pairwise(cuts))

    def _add_sketch(self, start: int, stop: int, scatter: Scatter, total: Array) -> None:
        block = Dense.stack(list(self._blocks(start, stop)))
        into = Sum(total, total if start else None)
        project(block, np.zeros(self.shape[1]), worker_count(), scatter=scatter, total=into)

    def _normal(self, start: int, stop: int, vectors: Array, images: Array, sums: Array) -> None:
        width = self.shape[1]
        tile = np.empty(normal.BLOCK_ROWS * width)
        scratch = (
            np.empty(max(normal.BLOCK_ROWS, width), np.int64),
            aligned_zeros(vectors.size, np.float64).reshape(vectors.shape),
            np.empty(normal.BLOCK_ROWS),
            np.zeros(8 * normal.GROUP + 8),
        )
        for block in self._blocks(start, stop):
            in_place = block.dtype == tile.dtype and not (block.by_row and width < normal.NARROW)
            routine = tiles.packer(block.dtype, tile.dtype)
            source = routine, block.lines, block.by_row, block.shape[0]
            room = tile[:0] if in_place else tile
            normal.dense_normal(source, vectors, images, start, sums[0], sums[1], (room, *scratch))
            start += block.shape[0]


class SparseTall(Tall):
    def __init__(self, matrix: Any) -> None:
        self._matrix = checked_csr(matrix)
        self.shape, self.stored = self._matrix.shape, self._matrix.nnz

    def rows(self, start: int, stop: int) -> Array:
        return self._matrix[start:stop].toarray()

    def _add_sketch(self, start: int, stop: int, scatter: Scatter, total: Array) -> None:
        total += (scatter.to_csr().T.tocsr() @ self._matrix[start:stop]).toarray()

    def _normal(self, start: int, stop: int, vectors: Array, images: Array, sums: Array) -> None:
        matrix = self._matrix
        starts = matrix.indptr[start : stop + 1]
        normal.sparse_normal(starts, matrix.indices, matrix.data, vectors, images, start, *sums)
