"""Copying any number type and layout into float tiles.

Data is a table of `lines`: the addresses of its contiguous rows or columns. A tile is `steps` ×
`lanes`, with the lanes contiguous. Where a line is a step the copy is straight; where it is a
lane, the copy is a transposition.
"""

import functools
import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import simd
from streamsketch._linalg.kernels.compile import callback, kernel
from streamsketch._linalg.kernels.simd import I64, Memory, load_strip, pointer, store

# Shuffles that map to single instructions: unpack, pair within 128 bits, swap 128-bit halves.
_ROUNDS = (
    (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
)
_STEP_OF_VECTOR = (0, 2, 1, 3, 4, 6, 5, 7)
_FLAG_RUN = 512


@intrinsic
def _transpose_eight(
    typing: Any, lines: Any, lane: Any, step: Any, like: Any, out: Any, at: Any, pitch: Any
) -> Any:
    """Copy 8 steps of 8 lines into `out`, through registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        table, target = (Memory(context, builder, signature.args[i], args[i]) for i in (0, 4))
        vectors = []
        for i in range(8):
            address = builder.load(table.at(builder.add(args[1], I64(i))))
            line = Memory(context, builder, like, builder.inttoptr(address, args[3].type))
            raw = line.load(args[2], 8)
            vectors.append(simd.convert(context, builder, raw, like.dtype, out.dtype))
        for distance, low, high in _ROUNDS:
            for i in (i for i in range(8) if not i & distance):
                pair = vectors[i], vectors[i + distance]
                vectors[i] = simd.shuffle(builder, *pair, low)
                vectors[i + distance] = simd.shuffle(builder, *pair, high)
        for vector, row in zip(vectors, _STEP_OF_VECTOR, strict=True):
            target.store(builder.add(args[5], builder.mul(args[6], I64(row))), vector)

    index = types.int64
    return types.void(lines, index, index, like, out, index, index), emit


def _pack(
    lines: Any, out: Any, like: Any, straight: int, step: int, steps: int, lane: int, lanes: int,
    pitch: int,
) -> None:  # fmt: skip
    whole_lanes = lanes & -8
    if straight and lanes == 32:  # The usual tile. A fixed length saves a third of the work.
        for i in range(steps):
            line = pointer(lines[step + i], like)
            for j in range(0, 32, 8):
                store(out, i * pitch + j, simd.load_eight(line, lane + j))
        return
    if straight:
        for i in range(steps):
            line = pointer(lines[step + i], like)
            for j in range(0, whole_lanes, 8):
                store(out, i * pitch + j, simd.load_eight(line, lane + j))
            for j in range(whole_lanes, lanes):
                out[i * pitch + j] = line[lane + j]
        return
    whole_steps = steps & -8
    for j in range(0, whole_lanes, 8):
        for i in range(0, whole_steps, 8):
            _transpose_eight(lines, lane + j, step + i, like, out, i * pitch + j, pitch)
    for j in range(0 if whole_steps < steps else whole_lanes, lanes):
        line = pointer(lines[lane + j], like)
        for i in range(whole_steps if j < whole_lanes else 0, steps):
            out[i * pitch + j] = line[step + i]


@functools.cache
def _compiled_pack(source: np.dtype, target: np.dtype) -> Any:
    pointers = (types.CPointer(numba.from_dtype(np.dtype(t))) for t in (np.int64, target, source))
    return callback(_pack, *pointers, *[types.int64] * 6)


def packer(source: np.dtype, target: np.dtype) -> int:
    """The address of the copy routine for one pair of types.

    Kernels call it by address, so a new input type compiles this small routine and nothing else.
    """
    return int(_compiled_pack(source, target).address)


@intrinsic
def pack(typing: Any, routine: Any, lines: Any, out: Any, at: Any, region: Any) -> Any:
    """Fill `out` from index `at`. `region` is (straight, step, steps, lane, lanes, pitch)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        table = Memory(context, builder, lines, args[1]).start
        target = Memory(context, builder, out, args[2]).at(args[3])
        values = [table, target, target]
        for i, kind in enumerate(region):
            values.append(
                context.cast(builder, builder.extract_value(args[4], i), kind, types.int64)
            )
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.void(types.int64, lines, out, types.int64, region), emit


@kernel
def copy_rows(routine: int, lines: Array, by_row: bool, out: Array) -> None:
    n_rows, width = out.shape
    rows_at_once, columns_at_once = (n_rows + 1, width + 1) if by_row else (256, 32)
    for row in range(0, n_rows, rows_at_once):
        rows = min(rows_at_once, n_rows - row)
        for column in range(0, width, columns_at_once):
            columns = min(columns_at_once, width - column)
            region = (by_row, row, rows, column, columns, width)
            pack(routine, lines, out, row * width + column, region)


@kernel
def gather_rows(lines: Array, like: Array, by_row: bool, rows: Array, out: Array) -> None:
    n_rows, width = out.shape
    if by_row:
        for i in range(n_rows):
            line = pointer(lines[rows[i]], like)
            for j in range(width):
                out[i, j] = line[j]
        return
    for start in range(0, n_rows, 64):
        for j in range(width):
            line = pointer(lines[j], like)
            for i in range(start, min(start + 64, n_rows)):
                out[i, j] = line[rows[i]]


@kernel
def flag_rows(
    lines: Array, like: Array, by_row: bool, width: int, limit: float, flags: Array
) -> None:
    """Flag each row that holds NaN, or a number larger in size than `limit`."""
    n_lines, length = (len(flags), width) if by_row else (width, len(flags))
    strip = simd.STRIP_BYTES // like.itemsize
    for i in range(n_lines):
        line = pointer(lines[i], like)
        for start in range(0, length, _FLAG_RUN):
            stop = min(start + _FLAG_RUN, length)
            cleared = stop - (stop - start) % strip
            if cleared > start:
                # A small sum of squares clears a whole run, and NaN spoils it.
                squares = load_strip(line, start) * load_strip(line, start)
                for j in range(start + strip, cleared, strip):
                    squares = squares + load_strip(line, j) * load_strip(line, j)
                if not math.sqrt(simd.dot(squares, squares * 0.0 + 1.0)) < limit:
                    cleared = start
            for j in range(cleared, stop):
                if not abs(line[j]) <= limit:
                    flags[i if by_row else j] = True


@kernel
def put_row(row: Array, limit: float, queue: Array, at: int) -> bool:
    """Copy one row into the queue, and say whether all its numbers are within `limit`."""
    good = 0
    for j in range(len(row)):
        queue[at, j] = row[j]
        good += abs(queue[at, j]) <= limit
    return good == len(row)
