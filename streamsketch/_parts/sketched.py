"""The range and embedding parts of one block, in two reads of it."""

import contextlib
from dataclasses import replace

import numpy as np

from streamsketch._columns.dense import Dense
from streamsketch._columns.products import Sum, project
from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Block
from streamsketch._columns.transforms import embed
from streamsketch._operators.choice import SPARSE_OPERATORS, row_operator
from streamsketch._operators.dense import Independent
from streamsketch._operators.hadamard import Hadamard
from streamsketch._operators.sparse import Scatter
from streamsketch._parts.basis import orthonormalise
from streamsketch._parts.design import Design
from streamsketch._parts.embedding import Embedding
from streamsketch._parts.kept import Chunk, KeptRange
from streamsketch._parts.moments import Moments
from streamsketch._parts.range import Range
from streamsketch._parts.reads import (
    Unclean,
    centred,
    check_measures,
    first_read,
    projection,
    remeasured,
    working_type,
)
from streamsketch._parts.summary import Summary
from streamsketch._types import Array

# In rows for each row of the embedding.
_LONG_BLOCK = 4


def sketched_block(
    rows: Rows, shift: Array, held: Embedding | None, in_place: bool, design: Design, workers: int
) -> Summary:
    plan, is_sparse = design.plan, design.options.operator in SPARSE_OPERATORS
    if is_sparse and not plan.range_size and len(rows) >= _LONG_BLOCK * plan.embedding_size:
        # Without AΩ a check is a read of its own, which costs more than a new embedding does.
        with contextlib.suppress(Unclean), np.errstate(over="ignore"):
            return _second_read(
                rows, shift.astype(working_type(rows)), None, held, False, design, workers
            )
    shift, Yt = first_read(rows, shift, design.omega if plan.range_size else None, workers)
    return _second_read(rows, shift, Yt, held, in_place, design, workers)


def _second_read(
    rows: Rows,
    shift: Array,
    Yt: Array | None,
    held: Embedding | None,
    in_place: bool,
    design: Design,
    workers: int,
) -> Summary:
    """`Yt` is from the first read. Without one, the block has yet to be checked."""
    plan, roots, is_checked = design.plan, rows.roots, Yt is not None
    Yt = np.empty((0, len(rows))) if Yt is None else Yt
    Q = R = None
    if plan.range_size:
        Q, R = orthonormalise(centred(Yt, rows), shift.dtype, workers)

    S = scatter = total = None
    if plan.embedding_size:
        streams = rows.named.streams(design.options.seed, design.embedding_stream)
        S = row_operator(design.options.operator, streams, plan.embedding_size).scaled(roots)
        origin = shift.astype(np.float64) if held is None else held.shift
    if isinstance(S, Scatter):
        base = None if held is None else held.data
        out = base if in_place and base is not None else np.empty((S.size, design.width))
        ones = S.column_sums()
        scatter, total = S, Sum(out, base, ones, shift - origin)

    measures, B = projection(rows, shift, Q, workers, scatter, total)
    if not is_checked:
        check_measures(measures, shift.dtype)
    moments = Moments.of(rows, shift, remeasured(rows, shift, measures, design))
    added = Summary(moments)
    if R is not None:
        added = replace(added, range=Range(R, B))
    if S is not None:
        step = design.times_omega(moments.mean_from(origin))
        if isinstance(S, Scatter):
            embedded = _embedded_range(Yt, S, ones, step, held, workers)
        else:
            ones, embedded, out = _embedded(S, rows.values, shift, Yt, workers)
            embedded += np.outer(ones, step)
            out += np.outer(ones, shift - origin)
            if held is not None:
                embedded += held.range
                out += held.data
        ones = ones if held is None else ones + held.ones
        added = replace(added, embedding=Embedding(origin, ones, embedded, out))
    if design.options.keep_q:
        chunk = Chunk(Yt.T + design.times_omega(moments.offset), rows.all_weights(), rows.named)
        added = replace(added, kept=KeptRange(moments.shift, (chunk,), identity=False))
    return added


def _embedded(
    S: Independent | Hadamard, values: Block, shift: Array, Yt: Array, workers: int
) -> tuple[Array, Array, Array]:
    """S·1, S·Y and S·(values − shift), for an operator that the sweep cannot apply."""
    leading = np.vstack([np.ones(values.shape[0]), Yt])
    blocks: list[tuple[Block, Array]] = [
        (Dense.of(leading.T), np.zeros(len(leading))),
        (values, shift),
    ]
    first, data = embed(S, blocks, workers)
    return first[:, 0].copy(), first[:, 1:].copy(), data


def _embedded_range(
    Yt: Array, S: Scatter, ones: Array, step: Array, held: Embedding | None, workers: int
) -> Array:
    """S·Y of the very Y that gave Q. (SX)·Ω rounds differently, and R⁻¹ would magnify that."""
    out = np.empty((S.size, len(Yt)))
    if len(Yt):
        total = Sum(out, None if held is None else held.range, ones, step)
        project(Dense.of(Yt.T), np.zeros(len(Yt)), workers, scatter=S, total=total)
    return out
