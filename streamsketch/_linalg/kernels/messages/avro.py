"""Avro's binary encoding, for many records of one schema at once."""

from numba import int64, uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import kernel
from streamsketch._linalg.kernels.messages.protobuf import varint

# A step of a program is one of these and a size. The size of BITS and FIXED counts bytes. That of a
# union with null as its first or second branch counts the steps of its other branch.
LONG, BITS, BYTES, FIXED, RECORD, NULL_FIRST, NULL_SECOND = range(7)


@kernel
def run_program(data: Array, ends: Array, program: Array, words: Array, stops: Array) -> bool:
    """Read the messages that end at `ends`, and say whether each was one whole record.

    `words` and `stops` have a row for each step and a column for each message. A word is a number,
    or the start of some bytes. A stop is where the value ends, and is left alone for a null.
    """
    at = 0
    for row in range(len(ends)):
        stop, step = ends[row], 0
        while step < len(program):
            kind, size, word, skipped = program[step, 0], program[step, 1], at, 0
            if kind == BITS:
                if at + size > stop:
                    return False
                word = 0
                for byte in range(size):
                    word |= int64(data[uint64(at + byte)]) << 8 * byte
                at += size
            elif kind == FIXED:
                at += size
            elif kind != RECORD:
                word, at = varint(data, at, stop)
                word = int64(uint64(word) >> uint64(1)) ^ -(word & 1)
                if kind == BYTES:
                    if not 0 <= word <= stop:
                        return False
                    word, at = at, at + word
                elif kind != LONG:
                    if word != 0 and word != 1:
                        return False
                    skipped = size if word == kind - NULL_FIRST else 0
            if at > stop:
                return False
            words[step, row], stops[step, row] = word, at
            step += 1 + skipped
        if at != stop:
            return False
    return True
