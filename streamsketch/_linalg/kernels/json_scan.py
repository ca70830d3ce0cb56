"""One pass over JSON messages, which checks their syntax and notes each field's value.

Each message is followed by a zero byte, and the last by eight. No token can hold that byte, so
every loop stops there, and nothing else keeps the reads in bounds.
"""

from typing import Any

from numba import float64, int64, types
from numba.extending import intrinsic

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.simd import I64, address_of, pointer

# Kinds of value, a bit each; 0 is absent. HARD is a number or a string that is only checked here.
NULL, BOOLEAN, INTEGER, FLOAT, STRING, OBJECT, ARRAY, HARD = (1 << bit for bit in range(8))
# What is known of a field. Field 0 is the row. NEXT is the field that last came after it.
PARENT, KEY, KEY_END, PATH, USE, SEEN, NEXT, LAST_ARRAY = range(8)
UNUSED, ABOVE_USED, USED = range(3)
# A message's outcome is its number of rows, or one of these.
MALFORMED, TOO_DEEP, REPEATED_KEY, NO_VALUES, NOT_OBJECTS, NO_FIELD_LEFT, NO_ROW_LEFT = range(-7, 0)
# Objects whose keys are data would otherwise add fields without end.
MOST_UNUSED = 128

_MINUS, _PLUS, _POINT, _ZERO, _E, _QUOTE, _ESCAPE, _COMMA, _COLON = b'-+.0e"\\,:'
_BRACE, _BRACKET, _U = b"{[u"
_TO_CLOSER = ord("}") - _BRACE
_ESCAPED = tuple(b'"\\/bfnrt')
_NULL, _TRUE, _FALSE, _NAN, _INF, _INFINITY, _BOM = (
    int.from_bytes(word, "little")
    for word in (b"null", b"true", b"false", b"NaN", b"Inf", b"Infinity", b"\xef\xbb\xbf")
)
_LOW_HALF = 2**32 - 1


@intrinsic
def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(a, b, c), lambda context, builder, signature, args: builder.fma(*args)


@intrinsic
def _bits(typing: Any, value: Any) -> Any:
    return types.int64(value), lambda context, builder, _, args: builder.bitcast(args[0], I64)


@helper
def _scaled(digits: int, high: float, low: float) -> float:
    """digits·(high + low), correctly rounded; or −1 where that is too close to call."""
    top = float64(digits)
    product = _fma(top, high, 0.0)
    error = _fma(top, high, -product) + (top * low + float64(digits - int64(top)) * high)
    value = product + error
    left = error - (value - product)
    return value if value + left * (1 + 2.0**-40) == value else -1.0


@intrinsic
def _word(typing: Any, text: Any, at: Any) -> Any:
    """The eight bytes from `at`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(types.int64).as_pointer()
        return builder.load(builder.bitcast(builder.gep(args[0], [args[1]]), kind), align=1)

    return types.int64(text, types.int64), emit


@helper
def _repeats(text: Any, at: int, start: int, stop: int) -> bool:
    """Whether the text from `at` begins with that from `start` to `stop`."""
    while stop - start > 8:
        if _word(text, at) != _word(text, start):
            return False
        at, start = at + 8, start + 8
    return (_word(text, at) ^ _word(text, start)) << 8 * (8 - stop + start) == 0


@helper
def _after_space(text: Any, at: int) -> int:
    while text[at] <= 32 and (text[at] == 32 or text[at] == 10 or text[at] == 13 or text[at] == 9):
        at += 1
    return at


@helper
def _string(text: Any, at: int) -> tuple[int, int]:
    """The kind of the string that opens at `at`, or 0 if it is malformed; and its end."""
    kind = int64(STRING)
    while True:
        at += 1
        if text[at] == _QUOTE:
            return kind, at + 1
        if text[at] < 32:
            return 0, at
        if text[at] == _ESCAPE:
            kind, at = HARD, at + 1
            if text[at] == _U:
                for _ in range(4):
                    at += 1
                    if not (0 <= text[at] - _ZERO <= 9 or 97 <= text[at] | 32 <= 102):
                        return 0, at
            elif int64(text[at]) not in _ESCAPED:
                return 0, at


@helper
def _digits(text: Any, at: int, value: int) -> tuple[int, int]:
    """`value` with the digits from `at` after it, or −1 if they are too many; and their end."""
    while 0 <= text[at] - _ZERO <= 9:
        if not 0 <= value < 9 * 10**17:
            while 0 <= text[at] - _ZERO <= 9:
                at += 1
            return -1, at
        value, at = 10 * value + (text[at] - _ZERO), at + 1
    return value, at


@helper
def _number(text: Any, at: int, powers: Array) -> tuple[int, int, int]:
    """The kind of a number, or 0 if it is malformed; its end; and its 64 bits."""
    negative = text[at] == _MINUS
    first = at + negative
    digits, at = _digits(text, first, int64(0))
    if at == first:
        word = _word(text, at)
        if word == _INFINITY:
            return HARD, at + 8, 0
        return HARD if word & 0xFFFFFF == _NAN or word & 0xFFFFFF == _INF else 0, at + 3, 0
    if text[first] == _ZERO and at > first + 1:
        return 0, at, 0
    whole_end, exponent = at, 0
    if text[at] == _POINT:
        digits, at = _digits(text, at + 1, digits)
        exponent = whole_end + 1 - at
        if not exponent:
            return 0, at, 0
    if text[at] | 32 == _E:
        sign = -1 if text[at + 1] == _MINUS else 1
        first = at + (2 if sign < 0 or text[at + 1] == _PLUS else 1)
        written, at = _digits(text, first, int64(0))
        if at == first:
            return 0, at, 0
        exponent += sign * (written if written >= 0 else 10**18)
    middle = len(powers) // 2
    if digits < 0 or abs(exponent) > middle or (negative and not digits and at == whole_end):
        return HARD, at, 0
    if at == whole_end:
        return INTEGER, at, -digits if negative else digits
    value = _scaled(digits, powers[middle + exponent, 0], powers[middle + exponent, 1])
    return HARD if value < 0 else FLOAT, at, _bits(-value if negative else value)


@helper
def _hashed(text: Any, start: int, stop: int, path: int) -> int:
    """The hash of a dotted name, from that of its parent and its last part."""
    path = (path * 8191 + _POINT) & 2**48 - 1
    for at in range(start, stop):
        path = (path * 8191 + text[at]) & 2**48 - 1
    return path


@kernel
def hash_names(text: Array, ends: Array, hashes: Array) -> None:
    for name in range(len(ends)):
        hashes[name] = _hashed(text, ends[name - 1] if name else 0, ends[name], int64(0))


@helper
def _field(text: Any, start: int, stop: int, plain: bool, parent: int, tree: Any) -> int:
    """The field with this key, which is added if it is new. 0 if it is not to be noted."""
    fields, table, totals, uses = tree
    path = _hashed(text, start + 1, stop - 1, fields[parent, PATH])
    slot = (path * 8191 + (path >> 17)) % len(table)
    while table[slot]:
        known = table[slot]
        is_sibling = fields[known, PARENT] == parent
        if is_sibling and _repeats(text, start, fields[known, KEY], fields[known, KEY_END]):
            return known
        slot = (slot + 1) % len(table)
    use = fields[parent, USE]
    if use == ABOVE_USED and not plain:
        use = USED  # Its hash is not that of its name, so the caller decides.
    elif use == ABOVE_USED:
        use = UNUSED
        for name in range(uses.shape[1]):
            if uses[0, name] == path:
                use = max(use, uses[1, name])
    if use == UNUSED and totals[1] == MOST_UNUSED:
        return 0
    if totals[0] == len(fields):
        return NO_FIELD_LEFT
    field = totals[0]
    table[slot], totals[0], totals[1] = field, field + 1, totals[1] + (use == UNUSED)
    fields[field, PARENT], fields[field, PATH], fields[field, USE] = parent, path, use
    fields[field, KEY], fields[field, KEY_END] = start, stop
    return field


@helper
def _row(text: Any, at: int, row: int, tree: Any, cells: Any, stack: Array, powers: Array) -> int:
    """Read the object that opens at `at`. Gives its end, or what is wrong."""
    fields, (kinds, values, spans) = tree[0], cells
    depth, field, previous, has_values = 0, 0, 0, False
    while True:
        # A value. Arrays are only checked: nothing inside them has a field.
        start, sign, value = at, text[at], 0
        last = fields[field, LAST_ARRAY] if sign == _BRACKET else 0
        if last and _repeats(text, at, last >> 32, last & _LOW_HALF):
            kind, at = ARRAY, at + (last & _LOW_HALF) - (last >> 32)
        elif sign | 32 == _BRACE:  # Or a bracket.
            if depth == len(stack):
                return TOO_DEEP
            stack[depth, 0], stack[depth, 1] = field, at
            kind, depth, at = 0, depth + 1, at + 1
        else:
            if sign == _QUOTE:
                kind, at = _string(text, at)
            elif sign < 97:
                kind, at, value = _number(text, at, powers)
            elif _word(text, at) & 2**40 - 1 == _FALSE:
                kind, at = BOOLEAN, at + 5
            else:
                word = _word(text, at) & _LOW_HALF
                kind, at, value = BOOLEAN * (word == _TRUE) + NULL * (word == _NULL), at + 4, 1
            if not kind:
                return MALFORMED
        # Note it, and every object or array that ends with it.
        while True:
            if kind and field:
                if kinds[field, row] and fields[field, USE] != UNUSED:
                    return REPEATED_KEY
                kinds[field, row], values[field, row] = kind, value
                spans[field, row] = start << 32 | at
                fields[field, SEEN] |= kind
                if kind == ARRAY:
                    fields[field, LAST_ARRAY] = start << 32 | at
            has_values |= kind > NULL and depth == 1
            at, sign = _after_space(text, at), text[stack[depth - 1, 1]]
            if text[at] != sign + _TO_CLOSER:
                break
            depth, at = depth - 1, at + 1
            if not depth:
                return at if has_values else NO_VALUES
            field, start = stack[depth, 0], stack[depth, 1]
            kind = OBJECT if sign == _BRACE else ARRAY
        if kind:
            if text[at] != _COMMA:
                return MALFORMED
            at = _after_space(text, at + 1)
        field = 0
        if sign == _BRACKET:
            continue
        # A key, which is most often the one that came here last time.
        parent, field = stack[depth - 1, 0], fields[previous, NEXT]
        is_noted = parent != 0 or depth == 1
        key, key_end = fields[field, KEY], fields[field, KEY_END]
        is_likely = is_noted and field != 0 and fields[field, PARENT] == parent
        if is_likely and _repeats(text, at, key, key_end):
            at, previous = at + key_end - key, field
        else:
            if text[at] != _QUOTE:
                return MALFORMED
            key, field = at, 0
            kind, at = _string(text, at)
            if not kind:
                return MALFORMED
            if is_noted:
                field = _field(text, key, at, kind == STRING, parent, tree)
            if field < 0:
                return field
            if field:
                fields[previous, NEXT], previous = field, field
        at = _after_space(text, at)
        if text[at] != _COLON:
            return MALFORMED
        at = _after_space(text, at + 1)


@kernel
def scan(
    joined: Array, ends: Array, tree: Any, cells: Any, stack: Array, powers: Array, outcomes: Array
) -> int:
    """Fill in `outcomes`, and give the number of messages that there was room for.

    A message is objects one after another, or an array of them. It leaves cells behind if it fails.
    `tree` is the fields; a larger hash table of them; how many there are, and how many unused; and
    the hashes and uses of the names in use. `cells` is each field's kind, 64 bits and span of text
    in each row. `powers` has the powers of ten, around 10⁰, in two parts each.
    """
    # Pointers, unlike arrays, have no negative indices to check for.
    text, row = pointer(address_of(joined, 0), joined), 0
    for message in range(len(ends)):
        at, first = ends[message - 1] + 1 if message else 0, row
        at = _after_space(text, at + 3 * (_word(text, at) & 0xFFFFFF == _BOM))
        is_array = text[at] == _BRACKET
        at = _after_space(text, at + is_array)
        more = not is_array or text[at] != _BRACKET + _TO_CLOSER
        while more:
            if text[at] != _BRACE:
                at = NOT_OBJECTS
                break
            if row == cells[0].shape[1]:
                at = NO_ROW_LEFT
                break
            at, row = _row(text, at, row, tree, cells, stack, powers), row + 1
            if at < 0:
                break
            at = _after_space(text, at)
            more = text[at] == _COMMA if is_array else at != ends[message]
            at = _after_space(text, at + (is_array and more))
        if at >= 0 and is_array:
            is_closed = text[at] == _BRACKET + _TO_CLOSER
            at = at if is_closed and _after_space(text, at + 1) == ends[message] else NOT_OBJECTS
        outcomes[message] = at if at < 0 else row - first
        if at in (NO_FIELD_LEFT, NO_ROW_LEFT):
            return message
    return len(ends)


@kernel
def gather(text: Array, starts: Array, offsets: Array, gathered: Array) -> None:
    """Copy the text from each start, so that it fills the room between two offsets."""
    for row in range(len(starts)):
        source = pointer(address_of(text, starts[row]), text)
        target = pointer(address_of(gathered, offsets[row]), text)
        for at in range(offsets[row + 1] - offsets[row]):
            target[at] = source[at]
