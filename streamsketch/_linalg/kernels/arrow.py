"""Reading many Arrow columns at once, through the C data interface."""

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import kernel
from streamsketch._linalg.kernels.simd import pointer
from streamsketch._linalg.kernels.tiles import pack

# The fields of `struct ArrowArray`, in 64-bit words.
NULL_COUNT, OFFSET, BUFFERS, CHILDREN, RELEASE, WORDS = 1, 2, 5, 6, 8, 10


@kernel
def locate_columns(exported: Array, positions: Array, itemsizes: Array, out: Array) -> None:
    """For each column: its first value, its validity bitmap (0 if no nulls), and its first bit."""
    children = pointer(exported[CHILDREN], out)
    for j in range(len(positions)):
        child = pointer(children[positions[j]], out)
        buffers = pointer(child[BUFFERS], out)
        offset = exported[OFFSET] + child[OFFSET]
        out[0, j] = buffers[1] + offset * itemsizes[j]
        out[1, j] = buffers[0] if child[NULL_COUNT] else 0
        out[2, j] = offset


@kernel
def convert_columns(routines: Array, located: Array, like_bytes: Array, out: Array) -> bool:
    """Copy each column to a row of `out`, with NaN for null. Says whether there was any null."""
    n_columns, n_rows = out.shape
    found = False
    for j in range(n_columns):
        pack(routines[j], located[0], out, j * n_rows, (True, j, 1, 0, n_rows, 0))
        if located[1, j]:
            bitmap, first = pointer(located[1, j], like_bytes), located[2, j]
            for i in range(n_rows):
                if not (bitmap[(first + i) >> 3] >> ((first + i) & 7)) & 1:
                    out[j, i] = np.nan
                    found = True
    return found
