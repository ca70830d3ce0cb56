"""Protobuf's wire format, for many messages at once. A span is a range of the joined bytes."""

from numba import int64, uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel

VARINT, FIXED64, DELIMITED, GROUP, GROUP_END, FIXED32 = range(6)
DAMAGED, SOUND = -2, -1


@helper
def varint(data: Array, at: int, stop: int) -> tuple[int, int]:
    """The value and its end, which is beyond `stop` if it has none."""
    value, shift = 0, 0
    while at < stop and shift < 64:
        byte = int64(data[uint64(at)])
        value |= (byte & 127) << shift
        at, shift = at + 1, shift + 7
        if byte < 128:
            return value, at
    return 0, stop + 1


@helper
def _value(data: Array, at: int, stop: int, wire: int) -> tuple[int, int]:
    """The span of the value that follows a tag."""
    if wire == FIXED64:
        return at, at + 8
    if wire == FIXED32:
        return at, at + 4
    if wire > DELIMITED:
        return at, stop + 1
    length, after = varint(data, at, stop)
    if wire == VARINT:
        return at, after
    return after, after + length if 0 <= length <= stop else stop + 1


@helper
def _group(data: Array, at: int, stop: int) -> tuple[int, int]:
    """The start and the end of the tag that closes a group."""
    depth = 1
    while at < stop:
        tag, after = varint(data, at, stop)
        if tag & 7 == GROUP:
            depth += 1
        elif tag & 7 != GROUP_END:
            after = _value(data, after, stop, tag & 7)[1]
        elif (depth := depth - 1) == 0:
            return at, after
        at = after
    return stop, stop + 1


@kernel
def find_fields(
    data: Array, spans: Array, slots: Array, numbers: Array, wires: Array, cursors: Array,
    found: Array,
) -> int:  # fmt: skip
    """Find the values of the fields with these `numbers`, in messages given as `spans`.

    `spans` and `found` have a row of (owner, start, stop) for each. A field's values go to its
    cursor, which advances, so a call with an empty `found` counts them. `slots` gives a small
    number's place in `numbers`, and `wires` has a bit for each wire type that a field allows.
    Returns SOUND, DAMAGED, or the place of a field that has another wire type.
    """
    for row in range(len(spans)):
        owner, at, stop = spans[row, 0], spans[row, 1], spans[row, 2]
        while at < stop:
            tag, at = varint(data, at, stop)
            number, wire = tag >> 3, tag & 7
            if wire == GROUP:
                start = at
                end, at = _group(data, at, stop)
            else:
                start, end = _value(data, at, stop, wire)
                at = end
            if at > stop or not 0 < number < 2**29:
                return DAMAGED
            slot = -1
            if number < len(slots):
                slot = slots[uint64(number)]
            else:
                for place in range(len(numbers)):
                    if numbers[place] == number:
                        slot = place
            if slot < 0:
                continue
            if not wires[uint64(slot)] >> wire & 1:
                return slot
            to = uint64(cursors[uint64(slot)])
            cursors[uint64(slot)] += 1
            if len(found):
                found[to, 0], found[to, 1], found[to, 2] = owner, start, end
    return SOUND


@kernel
def read_numbers(data: Array, spans: Array, width: int, values: Array, counts: Array) -> int:
    """Read all the numbers in the spans, of `width` bytes or else varints, and count each owner's.

    `values` has eight bytes for each. Returns how many there are, or DAMAGED.
    """
    total = 0
    for row in range(len(spans)):
        at, stop, before = spans[row, 1], spans[row, 2], total
        while at < stop:
            if at + width > stop:
                return DAMAGED
            value = 0
            if width == 8:
                for byte in range(8):
                    value |= int64(data[uint64(at + byte)]) << 8 * byte
            elif width == 4:
                for byte in range(4):
                    value |= int64(data[uint64(at + byte)]) << 8 * byte
            else:
                value, at = varint(data, at, stop)
                if at > stop:
                    return DAMAGED
            values[uint64(total)] = value
            at, total = at + width, total + 1
        counts[uint64(spans[row, 0])] += total - before
    return total


@kernel
def copy_spans(data: Array, spans: Array, joined: Array) -> None:
    to = 0
    for row in range(len(spans)):
        start, length = spans[row, 1], spans[row, 2] - spans[row, 1]
        for byte in range(length):
            joined[uint64(to + byte)] = data[uint64(start + byte)]
        to += length
