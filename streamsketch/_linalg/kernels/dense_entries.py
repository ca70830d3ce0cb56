"""The entries of the Gaussian and Rademacher operators. Their streams are part of the format."""

import math

from numba import uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import kernel
from streamsketch._linalg.kernels.philox import philox


@kernel
def gaussians(keys: Array, counters: Array, places: Array, out: Array) -> None:
    """A row of N(0, 1/size) numbers for each stream: Box–Muller on each pair of words."""
    size = out.shape[1]
    for i in range(len(keys)):
        for first in range(0, size, 4):
            words = philox(keys[i], counters[i], places[i], first // 4)
            for j in range(first, min(first + 4, size), 2):
                radius = math.sqrt(-2.0 / size * math.log((words[j - first] + 0.5) / 2.0**32))
                angle = (words[j - first + 1] + 0.5) * (2.0 * math.pi / 2.0**32)
                out[i, j] = radius * math.cos(angle)
                if j + 1 < size:
                    out[i, j + 1] = radius * math.sin(angle)


@kernel
def rademachers(keys: Array, counters: Array, places: Array, out: Array) -> None:
    """A row of ±1/√size for each stream, a bit an entry."""
    size = out.shape[1]
    magnitude = 1.0 / math.sqrt(size)
    for i in range(len(keys)):
        for first in range(0, size, 128):
            words = philox(keys[i], counters[i], places[i], first // 128)
            for z in range(4):
                word, run = words[z], out[i, first + 32 * z : first + 32 * z + 32]
                for bit in range(len(run)):
                    run[bit] = -magnitude if (word >> uint64(bit)) & uint64(1) else magnitude
