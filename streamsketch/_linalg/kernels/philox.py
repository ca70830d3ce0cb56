"""Philox4x32-10, a counter-based generator, and the random entries drawn from it.

These streams are part of the file format: a change here breaks every saved sketch.
"""

import math

from numba import uint32, uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel


@helper
def philox(key: int, counter: int, place: int, draw: int) -> tuple[int, int, int, int]:
    """Four 32-bit words for a 64-bit key and the 128-bit counter (counter, place, draw)."""
    half, mask = uint64(32), uint64(0xFFFFFFFF)
    k0, k1 = uint64(key) & mask, uint64(key) >> half
    c0, c1 = uint64(counter) & mask, uint64(counter) >> half
    c2, c3 = uint64(uint32(place)), uint64(uint32(draw))
    for _ in range(10):
        first, second = uint64(0xD2511F53) * c0, uint64(0xCD9E8D57) * c2
        c0, c1, c2, c3 = (
            (second >> half) ^ c1 ^ k0,
            second & mask,
            (first >> half) ^ c3 ^ k1,
            first & mask,
        )
        k0, k1 = (k0 + uint64(0x9E3779B9)) & mask, (k1 + uint64(0xBB67AE85)) & mask
    return c0, c1, c2, c3


@kernel
def sparse_signs(
    keys: Array, counters: Array, places: Array, size: int, targets: Array, values: Array
) -> None:
    """For each stream, one target in each of up to four equal sections of `size`, and a sign."""
    sections = targets.shape[1]
    magnitude = 1.0 / math.sqrt(sections)
    edges = (0, size // sections, 2 * size // sections, 3 * size // sections, size)
    for i in range(len(keys)):
        words = philox(keys[i], counters[i], places[i], 0)
        for z in range(sections):
            within = ((words[z] >> uint64(1)) * uint64(edges[z + 1] - edges[z])) >> uint64(31)
            targets[i, z] = uint64(edges[z]) + within
            values[i, z] = magnitude * (1.0 - 2.0 * (words[z] & uint64(1)))
