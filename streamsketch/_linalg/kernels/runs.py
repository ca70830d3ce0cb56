"""Parquet's hybrid of repeated and bit-packed runs, which holds levels and dictionary indices.

A run starts with a variable-length integer. If its low bit is set, the rest counts groups of eight
packed numbers. Otherwise it counts the repeats of the one number that follows.
"""

from numba import int64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel


@helper
def _run(data: Array, at: int, bits: int) -> tuple[int, bool, int, int]:
    """Its length (0 if it is damaged), whether it is packed, and the span of its numbers."""
    header = 0
    for start in range(at, min(at + 4, len(data))):
        header |= (int64(data[start]) & 127) << 7 * (start - at)
        if data[start] < 128:
            count, is_packed = header >> 1, header & 1 == 1
            end = start + 1 + (count * bits if is_packed else (bits + 7) >> 3)
            return (count << 3 * is_packed) * (end <= len(data)), is_packed, start + 1, end
    return 0, False, at, at


@helper
def _number(data: Array, bit: int, bits: int) -> int:
    word, first = 0, bit >> 3
    for at in range(first, (bit + bits + 7) >> 3):
        word |= int64(data[at]) << 8 * (at - first)
    return word >> (bit & 7) & (1 << bits) - 1


@kernel
def levels_repeat(
    data: Array, bits: int, count: int, phase: int, period: int, first: int, rest: int
) -> bool:
    """Whether `count` levels are `first` once a period and `rest` between, from `phase` on.

    A level has one bit or two, so that none straddles two bytes.
    """
    at, in_byte, byte_of_rest = 0, 8 // bits, rest * (0xFF if bits == 1 else 0x55)
    while count:
        length, is_packed, start, at = _run(data, at, bits)
        if not length:
            return False
        length = min(length, count)
        count -= length
        if is_packed:
            bit, stop = 8 * start, 8 * start + length * bits
            while bit < stop:
                step = 1
                is_whole_byte = bit & 7 == 0 and bit + 8 <= stop and data[bit >> 3] == byte_of_rest
                if is_whole_byte and (first == rest or 0 < phase <= period - in_byte):
                    step = in_byte
                elif _number(data, bit, bits) != (rest if phase else first):
                    return False
                bit, phase = bit + step * bits, phase + step if phase + step < period else 0
        else:
            level = _number(data, 8 * start, 8 * (at - start))
            n_firsts = (phase == 0) + (phase + length - 1) // period
            if (n_firsts and level != first) or (n_firsts < length and level != rest):
                return False
            phase = (phase + length) % period
    return True


@kernel
def look_up(data: Array, bits: int, dictionary: Array, out: Array) -> bool:
    """Fill `out` with the entries that `data` indexes, and say whether all of them exist."""
    at = filled = 0
    while filled < len(out):
        length, is_packed, start, at = _run(data, at, bits)
        if not length:
            return False
        length = min(length, len(out) - filled)
        index = 0 if is_packed else _number(data, 8 * start, 8 * (at - start))
        word = held = 0
        for i in range(filled, filled + length):
            if is_packed:
                while held < bits:
                    word |= int64(data[start]) << held
                    start, held = start + 1, held + 8
                index, word, held = word & (1 << bits) - 1, word >> bits, held - bits
            if index >= len(dictionary):
                return False
            out[i] = dictionary[index]
        filled += length
    return True
