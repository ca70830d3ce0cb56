"""The SRHT: random signs, a Walsh–Hadamard transform of each block, and a sample of the result.

Each block has its own sample, with a sign for each output. Without those signs the first inputs of
all blocks, which meet H's column of ones, would be parallel.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.hadamard import draw_sample, explicit_entries
from streamsketch._linalg.operators.sparse import sparse_sign
from streamsketch._linalg.operators.streams import Streams

# Part of the file format.
_LEAST_ROW_ORDER = 1024
# For fewer inputs than this, a product with their entries is cheaper than a whole transform.
_FEW = 32


@dataclass(frozen=True, eq=False)
class Hadamard:
    """An inputs × size operator. Each input has a block, a position in it, and a sign."""

    blocks: Streams
    positions: Array
    signs: Array
    order: int
    size: int

    def scaled(self, scales: Array | None) -> "Hadamard":
        return self if scales is None else replace(self, signs=self.signs * scales)

    def grouped(self) -> tuple[list[Array], Array]:
        """The inputs of each block that is worth a transform, and all the others."""
        by_block = np.lexsort(self.blocks)
        streams = np.array(self.blocks.at(by_block))
        changes = (streams[:, 1:] != streams[:, :-1]).any(axis=0)
        edges = np.flatnonzero(np.r_[True, changes, True])
        counts = np.diff(edges)
        full = [by_block[edges[i] : edges[i + 1]] for i in np.flatnonzero(counts >= _FEW)]
        return full, by_block[np.repeat(counts < _FEW, counts)]

    def sample(self, member: int) -> tuple[Array, Array]:
        """For the block of input `member`: each output's row of H, and its factor."""
        pool, picks, gains = self._scratch()
        draw_sample(*self.blocks.at(member), pool, picks, gains)
        return picks, gains

    def write(self, inputs: Array, out: Array) -> None:
        """Write the rows at the positions `inputs` to `out`."""
        blocks = tuple(self.blocks.at(inputs))
        explicit_entries(blocks, self.positions[inputs], self.signs[inputs], *self._scratch(), out)

    def to_array(self) -> Array:
        matrix = np.empty((len(self.signs), self.size))
        self.write(np.arange(len(matrix)), matrix)
        return matrix

    def _scratch(self) -> tuple[Array, Array, Array]:
        return np.empty(self.order, np.int64), np.empty(self.size, np.int64), np.empty(self.size)


def blockwise(streams: Streams, size: int) -> Hadamard:
    """The SRHT of a stream, whose counters are offsets: a block is a run of them."""
    order = _power_of_two(max(size, _LEAST_ROW_ORDER))
    blocks = streams._replace(counters=streams.counters // order)
    return Hadamard(blocks, streams.counters % order, _signs(streams), order, size)


def whole(streams: Streams, positions: Array, size: int) -> Hadamard:
    """The SRHT of one block, in which the inputs take `positions`, a permutation."""
    blocks = streams._replace(counters=np.zeros_like(streams.counters))
    return Hadamard(blocks, positions, _signs(streams), _power_of_two(len(positions)), size)


def _signs(streams: Streams) -> Array:
    return sparse_sign(streams, 1).values[:, 0]


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
