"""The exact summaries of many groups, each a row of one array, updated by reflections.

A group's record is its count, weight and divisor, then d numbers each of shift, offset, minimum
and maximum, and then the centred triangular factor, packed row by row. Zeros are an empty group.
"""

import math

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import simd
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.householder import RUN, reflect_into
from streamsketch._linalg.kernels.simd import load_eight, load_run, store
from streamsketch._linalg.kernels.tiles import pack

COUNT, WEIGHT, DIVISOR, SHIFT = range(4)


@kernel
def order_by_group(codes: Array, ends: Array, order: Array, ordered: Array) -> None:
    """A stable counting sort. `ends` comes as zeros, one for each group."""
    for i in range(len(codes)):
        ends[codes[i]] += 1
    start = 0
    for code in range(len(ends)):
        size = ends[code]
        ends[code] = start
        for i in range(start, start + size):
            ordered[i] = code
        start += size
    for i in range(len(codes)):
        order[ends[codes[i]]] = i
        ends[codes[i]] += 1


@helper
def _copy_triangle(record: Array, factor: Array, to_record: bool) -> None:
    """Between a record and `factor`, whose first row and column belong to a column of ones."""
    at = SHIFT + 4 * (len(factor) - 1)
    for j in range(1, len(factor)):
        for k in range(j, len(factor)):
            if to_record:
                record[at] = factor[j, k]
            else:
                factor[j, k] = record[at]
            at += 1


@helper
def _extremes(tile: Array, at: int, rows: int, lanes: Array) -> tuple[float, float]:
    """The least and greatest of `rows` numbers from `at` on. `lanes` is room for 16."""
    low = high = tile[at]
    if rows < 8:
        for i in range(at + 1, at + rows):
            low, high = min(low, tile[i]), max(high, tile[i])
        return low, high
    lows = highs = load_eight(tile, at + rows - 8)
    for i in range(at, at + rows - 8, 8):
        lows, highs = (
            simd.least(lows, load_eight(tile, i)),
            simd.greatest(highs, load_eight(tile, i)),
        )
    store(lanes, 0, lows)
    store(lanes, 8, highs)
    for i in range(8):
        low, high = min(low, lanes[i]), max(high, lanes[8 + i])
    return low, high


@helper
def _move_shift(record: Array, width: int, k: int, shift: float) -> None:
    record[SHIFT + width + k] += record[SHIFT + k] - shift
    record[SHIFT + k] = shift


@helper
def _absorb(record: Array, weight: float, factor: Array, tile: Array, dots: Array) -> None:
    """Reflect a tile of √w·[1, row − shift] into a group, whose weight becomes `weight`."""
    width, root = len(factor) - 1, math.sqrt(record[WEIGHT])
    factor[0, 0] = root
    for k in range(width):
        factor[0, k + 1] = root * record[SHIFT + width + k]
    reflect_into(factor, tile, dots)
    scale = 1.0 / factor[0, 0] if factor[0, 0] != 0 else 0.0
    for k in range(width):
        offset = factor[0, k + 1] * scale
        record[SHIFT + width + k] = offset
        # The shift follows the mean, so that neither drift nor an early outlier costs digits.
        _move_shift(record, width, k, record[SHIFT + k] + offset)
    record[WEIGHT] = weight


@kernel
def add_rows(
    records: Array,
    first: int,
    codes: Array,
    routine: int,
    lines: Array,
    row_bytes: int,
    weights: Array,
    factor: Array,
    tile: Array,
    dots: Array,
) -> None:
    """Add the row at address `lines[i]` to record `codes[i] − first`. The codes are in order.

    `weights` has one for each row, or nothing. `tile` has d + 2 columns: the last is scratch.
    """
    width, start = len(factor) - 1, 0
    lows, highs = SHIFT + 2 * width, SHIFT + 3 * width
    while start < len(codes):
        code, rows = codes[start], 1
        while rows < RUN and start + rows < len(codes) and codes[start + rows] == code:
            rows += 1
        stop, record = start + rows, records[code - first]
        for i in range(start + RUN, min(stop + RUN, len(codes))):
            simd.prefetch(lines[i])
            simd.prefetch(lines[i] + row_bytes - 1)
        if start == 0 or codes[start - 1] != code:
            _copy_triangle(record, factor, False)
        pack(routine, lines, tile, RUN, (False, 0, width, start, rows, RUN))

        held, added, heaviest = record[WEIGHT], float(rows), 0
        if len(weights):
            added = 0.0
            for i in range(rows):
                added += weights[start + i]
                if weights[start + i] > weights[start + heaviest]:
                    heaviest = i
        total = held + added
        for i in range(RUN):
            tile[i] = 1.0 if i < rows else 0.0
        if len(weights) == 0 and held == record[COUNT] and record[DIVISOR] == max(held - 1, 0.0):
            record[DIVISOR] = total - 1
        elif total > 0:
            # Σw − Σw²/Σw as a sum over pairs of rows, which cannot cancel.
            before, pairs = held, 0.0
            for i in range(rows):
                weight = weights[start + i] if len(weights) else 1.0
                pairs += weight * (before / total)
                before += weight
                tile[i] = math.sqrt(weight)
            record[DIVISOR] = record[DIVISOR] * (held / total) + 2 * pairs

        roots = load_run(tile, 0)
        for k in range(width):
            at = (k + 1) * RUN
            low, high = _extremes(tile, at, rows, tile[(width + 1) * RUN :])
            if record[COUNT]:
                low, high = min(low, record[lows + k]), max(high, record[highs + k])
            record[lows + k], record[highs + k] = low, high
            if added > held:
                _move_shift(record, width, k, tile[at + heaviest])
            store(tile, at, (load_run(tile, at) - record[SHIFT + k]) * roots)
        record[COUNT] += rows
        if added > 0:
            _absorb(record, total, factor, tile, dots)
        if stop == len(codes) or codes[stop] != code:
            _copy_triangle(record, factor, True)
        start = stop


@kernel
def add_records(
    records: Array,
    first: int,
    codes: Array,
    others: Array,
    places: Array,
    factor: Array,
    tile: Array,
    dots: Array,
) -> None:
    """Merge `others[i]` into record `codes[i] − first`. Its column k is column `places[k]` here."""
    width = len(places)
    lows, highs = SHIFT + 2 * width, SHIFT + 3 * width
    for index in range(len(codes)):
        record, other = records[codes[index] - first], others[index]
        if other[COUNT] == 0:
            continue
        held, added = record[WEIGHT], other[WEIGHT]
        for k in range(width):
            place, low, high = places[k], other[lows + k], other[highs + k]
            if record[COUNT]:
                low, high = min(low, record[lows + place]), max(high, record[highs + place])
            record[lows + place], record[highs + place] = low, high
            if added > held:
                _move_shift(record, width, place, other[SHIFT + k])
        record[COUNT] += other[COUNT]
        if added == 0:
            continue
        total, root = held + added, math.sqrt(added)
        record[DIVISOR] = (held / total) * (record[DIVISOR] + 2 * added)
        record[DIVISOR] += (added / total) * other[DIVISOR]
        _copy_triangle(record, factor, False)
        # The other group is d + 1 rows: its mean, and then its factor.
        at = SHIFT + 4 * width
        for start in range(0, width + 1, RUN):
            for i in range(len(tile)):
                tile[i] = 0.0
            if start == 0:
                tile[0] = root
                for k in range(width):
                    step = (other[SHIFT + k] - record[SHIFT + places[k]]) + other[SHIFT + width + k]
                    tile[(places[k] + 1) * RUN] = root * step
            for j in range(max(start, 1), min(start + RUN, width + 1)):
                for k in range(j - 1, width):
                    tile[(places[k] + 1) * RUN + j - start] = other[at]
                    at += 1
            _absorb(record, total, factor, tile, dots)
        _copy_triangle(record, factor, True)
