"""MurmurHash3 (x86, 32 bits, seed 0) of Arrow strings. It is part of the file format."""

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel

# Words are held in int64, whose products wrap without harm to the low half.
_WORD = 0xFFFFFFFF


@helper
def _rotated(word: int, bits: int) -> int:
    return ((word << bits) | (word >> (32 - bits))) & _WORD


@helper
def _scrambled(text: Array, start: int, count: int) -> int:
    word = np.int64(0)
    for i in range(count):
        word |= np.int64(text[start + i]) << (8 * i)
    return (_rotated((word * 0xCC9E2D51) & _WORD, 15) * 0x1B873593) & _WORD


@kernel
def hash_strings(offsets: Array, text: Array, out: Array) -> None:
    """The hash of each `text[offsets[i]:offsets[i + 1]]`, as a signed 32-bit number."""
    for i in range(len(out)):
        at, stop, state = offsets[i], offsets[i + 1], 0
        while at + 4 <= stop:
            state = (_rotated(state ^ _scrambled(text, at, 4), 13) * 5 + 0xE6546B64) & _WORD
            at += 4
        state ^= _scrambled(text, at, stop - at) ^ ((stop - offsets[i]) & _WORD)
        state = ((state ^ (state >> 16)) * 0x85EBCA6B) & _WORD
        state = ((state ^ (state >> 13)) * 0xC2B2AE35) & _WORD
        state ^= state >> 16
        out[i] = state - ((state >> 31) << 32)
