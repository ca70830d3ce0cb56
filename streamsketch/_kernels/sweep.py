"""The one pass over a block: moments, a dense product and a sparse product, tile by tile.

The block is read as `steps` × `lanes`, and each product is (operator)ᵀ · block. With rows as
steps that gives QᵀA and SA; with columns as steps it gives (AΩ)ᵀ. A call covers a range of lanes
and writes only those, so threads need no state of their own and cannot change the result.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamsketch._kernels import simd
from streamsketch._kernels.compile import helper, kernel
from streamsketch._kernels.simd import (
    I64,
    STRIP_BYTES,
    Memory,
    accumulate,
    address_of,
    greatest,
    least,
    load_strip,
    prefetch,
    store,
)
from streamsketch._kernels.tiles import pack
from streamsketch._types import Array

TILE_STEPS = 64
# Rows of the dense product that are held in registers at once.
BAND = 8 if simd.WIDE_REGISTERS else 3
_LINE = 64
# Enough addresses for a tile whose every line straddles one more cache line.
AHEAD = 3 * TILE_STEPS


@intrinsic
def _multiply_band(
    typing: Any, tile: Any, steps: Any, factors: Any, first: Any, pitch: Any, out: Any, at: Any,
    ahead: Any, next_ahead: Any,
) -> Any:  # fmt: skip
    """Add BAND weighted sums of a tile's strips to `out`, with one prefetch a step."""
    lanes = 8 * STRIP_BYTES // tile.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        strips, weights, target, addresses = (
            Memory(context, builder, signature.args[i], args[i]) for i in (0, 2, 5, 7)
        )
        zero = ir.Constant(ir.VectorType(strips.element, lanes), None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(BAND)]
        with cgutils.for_range(builder, args[1]) as loop:
            strip = strips.load(builder.mul(loop.index, I64(lanes)), lanes)
            row = builder.add(args[3], builder.mul(loop.index, args[4]))
            simd.emit_prefetch(
                builder, builder.load(addresses.at(builder.add(args[8], loop.index)))
            )
            for k, total in enumerate(sums):
                weight = builder.load(weights.at(builder.add(row, I64(k))))
                term = builder.fmul(
                    strip, simd.broadcast(builder, weight, lanes), flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for k, total in enumerate(sums):
            index = builder.add(args[6], I64(k * lanes))
            target.store(index, builder.fadd(target.load(index, lanes), builder.load(total)))

    index = types.int64
    return types.void(tile, index, factors, index, index, out, index, ahead, index), emit


@helper
def _list_ahead(
    lines: Array, straight: bool, itemsize: int, step: int, steps: int, lane: int, lanes: int,
    ahead: Array,
) -> int:  # fmt: skip
    """List the cache lines of the next tile. Its strides defeat the hardware's prefetcher."""
    first, count, start, length = (
        (step, steps, lane, lanes) if straight else (lane, lanes, step, steps)
    )
    listed = 0
    for i in range(first, first + count):
        address = lines[i] + start * itemsize
        end = address + length * itemsize
        address &= -_LINE
        while address < end and listed < AHEAD:
            ahead[listed] = address
            address += _LINE
            listed += 1
    return listed


@helper
def _shift_and_measure(
    tile: Array, steps: int, strip: int, shift: Array, lane: int, weights: Array, step: int,
    sums: Array, extremes: Array,
) -> None:  # fmt: skip
    origin = load_strip(shift, lane)
    low, high = load_strip(extremes[0], lane), load_strip(extremes[1], lane)
    total = squares = origin - origin
    for i in range(steps):
        raw = load_strip(tile, i * strip)
        low, high = least(low, raw), greatest(high, raw)
        shifted = raw - origin
        store(tile, i * strip, shifted)
        weighted = shifted * weights[step + i]
        total = total + weighted
        squares = squares + weighted * shifted
    store(extremes[0], lane, low)
    store(extremes[1], lane, high)
    # Sums leave the working type after every tile, so their rounding does not grow with n.
    accumulate(sums[0], lane, total)
    accumulate(sums[1], lane, squares)


@helper
def _flush(
    held: Array, at: int, strip: int, lane: int, lanes: int, base: Array, left: Array,
    right: Array, out: Array,
) -> None:  # fmt: skip
    """out = base + held + left·rightᵀ on these lanes, and clear `held`. Terms may be empty."""
    n_rows, width = out.shape
    zero = held.dtype.type(0)
    for k in range(n_rows):
        for distance in range(0, lanes + 7, 8):
            prefetch(address_of(out, (k + 8) * width + lane + distance))
        source, target = held[at + k * strip :], out[k, lane:]
        scale = left[k] if len(left) else 0.0
        start = base[k, lane:] if len(base) else right[:0]
        offsets = right[lane:]
        for j in range(lanes):
            value = source[j] + scale * offsets[j]
            target[j] = value + start[j] if len(base) else value
            source[j] = zero


@kernel
def sweep(
    source: tuple[int, Array, bool, int, int],
    span: tuple[int, int, int, int],
    shift: Array,
    measures: tuple[Array, Array, Array],
    dense: tuple[Array, Array],
    sparse: tuple[Array, Array, Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Sweep lanes `span[0]` to `span[1]`. `_columns.products` lays out the arguments.

    With `sums`, the shift is one number a lane and the moments are taken; without, one a step.
    """
    routine, lines, straight, itemsize, n_steps = source
    first_lane, last_lane, group, tile_steps = span
    weights, sums, extremes = measures
    factors, dense_out = dense
    targets, values, base, left, right, sparse_out = sparse
    tile, dense_held, sparse_held, ahead = scratch
    strip = STRIP_BYTES // tile.itemsize
    n_dense, n_sparse, nonzeros = factors.shape[1], len(sparse_out), targets.shape[1]

    for start in range(first_lane, last_lane, group * strip):
        stop = min(start + group * strip, last_lane)
        for step in range(0, n_steps, tile_steps):
            steps = min(tile_steps, n_steps - step)
            for lane in range(start, stop, strip):
                lanes, panel = min(strip, stop - lane), (lane - start) // strip
                if lanes < strip:
                    for i in range(steps * strip):
                        tile[i] = 0
                pack(routine, lines, tile, 0, (straight, step, steps, lane, lanes, strip))

                to_lane, to_step = lane + strip, step
                if to_lane >= stop:
                    to_lane, to_step = start, step + steps
                listed = _list_ahead(
                    lines, straight, itemsize, to_step, min(tile_steps, n_steps - to_step),
                    to_lane, min(strip, stop - to_lane), ahead,
                )  # fmt: skip

                if sums.shape[1]:
                    _shift_and_measure(
                        tile, steps, strip, shift, lane, weights, step, sums, extremes
                    )
                else:
                    for i in range(steps):
                        store(tile, i * strip, load_strip(tile, i * strip) - shift[step + i])

                fetched = 0
                for k in range(0, n_dense, BAND):
                    _multiply_band(
                        tile, steps, factors, step * n_dense + k, n_dense,
                        dense_held, (panel * n_dense + k) * strip, ahead, fetched,
                    )  # fmt: skip
                    fetched = min(fetched + steps, AHEAD)
                share = (listed - fetched + steps - 1) // steps
                for i in range(steps):
                    for _ in range(min(share, listed - fetched)):
                        prefetch(ahead[fetched])
                        fetched += 1
                    row = load_strip(tile, i * strip)
                    for z in range(nonzeros):
                        at = (panel * n_sparse + targets[step + i, z]) * strip
                        accumulate(sparse_held, at, row * values[step + i, z])

        for lane in range(start, stop, strip):
            lanes, panel = min(strip, stop - lane), (lane - start) // strip
            at = panel * n_dense * strip
            _flush(dense_held, at, strip, lane, lanes, base[:0], left[:0], right, dense_out)
            at = panel * n_sparse * strip
            _flush(sparse_held, at, strip, lane, lanes, base, left, right, sparse_out)
