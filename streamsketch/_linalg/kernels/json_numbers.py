"""Reading the numbers of JSON messages that differ in nothing else."""

from typing import Any

from numba import float64, int64, types
from numba.extending import intrinsic

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.simd import address_of, pointer

_MINUS, _PLUS, _POINT, _ZERO, _E = b"-+.0e"


@intrinsic
def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(a, b, c), lambda context, builder, signature, args: builder.fma(*args)


@helper
def _scaled(digits: int, high: float, low: float) -> float:
    """digits·(high + low), correctly rounded; or −1 where that is too close to call."""
    top = float64(digits)
    product = _fma(top, high, 0.0)
    error = _fma(top, high, -product) + (top * low + float64(digits - int64(top)) * high)
    value = product + error
    left = error - (value - product)
    return value if value + left * (1 + 2.0**-40) == value else -1.0


@kernel
def read_numbers(
    joined: Array, ends: Array, template: tuple[Array, Array], powers: Array, floats: Array,
    integers: Array, is_whole: Array,
) -> bool:  # fmt: skip
    """Fill a column of `floats` and `integers` for each message. False if any is unusual.

    A message is the template's pieces with a number between each two. Each is followed by a zero
    byte, and the text and the pieces by eight, which are compared at once.
    `powers` has the powers of ten, around 10⁰, in two parts each.
    """
    # Pointers, unlike arrays, have no negative indices to check for.
    text, pieces = (
        pointer(address_of(joined, 0), joined),
        pointer(address_of(template[0], 0), joined),
    )
    edges = template[1]
    at, count, middle = 0, len(edges) - 2, len(powers) // 2
    for message in range(len(ends)):
        for field in range(count + 1):
            start, length = edges[field], edges[field + 1] - edges[field]
            if at + length > ends[message]:
                return False
            differences = 0
            for i in range(0, length, 8):
                word = pointer(address_of(text, at + i), ends)[0]
                word ^= pointer(address_of(pieces, start + i), ends)[0]
                differences |= word << 8 * max(0, i + 8 - length)
            if differences:
                return False
            at += length
            if field == count:
                break

            negative = text[at] == _MINUS
            at += negative
            first, digits, exponent = at, 0, 0
            while 0 <= text[at] - _ZERO <= 9 and digits < 10**17:
                digits, at = 10 * digits + (text[at] - _ZERO), at + 1
            if at == first or (text[first] == _ZERO and at > first + 1):
                return False
            integers[field, message], whole_end = -digits if negative else digits, at
            if text[at] == _POINT:
                at += 1
                while 0 <= text[at] - _ZERO <= 9 and digits < 10**17:
                    digits, exponent, at = 10 * digits + (text[at] - _ZERO), exponent - 1, at + 1
                if not exponent:
                    return False
            if text[at] | 32 == _E:
                sign = -1 if text[at + 1] == _MINUS else 1
                at += 2 if sign < 0 or text[at + 1] == _PLUS else 1
                first, written = at, 0
                while 0 <= text[at] - _ZERO <= 9 and written < 1000:
                    written, at = 10 * written + (text[at] - _ZERO), at + 1
                if at == first:
                    return False
                exponent += sign * written
            if abs(exponent) > middle:
                return False
            high, low = powers[middle + exponent, 0], powers[middle + exponent, 1]
            value = _scaled(digits, high, low) if exponent else float64(digits)
            if value < 0:
                return False
            floats[field, message] = -value if negative else value
            if at != whole_end:
                is_whole[field] = False
        if at != ends[message]:
            return False
        at += 1
    return True
