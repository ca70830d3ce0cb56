"""Folding a block of rows into the parts, in as few reads of it as possible."""

from dataclasses import replace

import numpy as np

from streamsketch._columns.gaps import LARGEST
from streamsketch._columns.products import Measures, project
from streamsketch._columns.rows import Rows
from streamsketch._columns.triangular import triangular_factor
from streamsketch._parts.design import Design
from streamsketch._parts.entry_sample import EntrySample
from streamsketch._parts.factor import Factor
from streamsketch._parts.kept import Chunk, KeptRange
from streamsketch._parts.learning import adaptive_block
from streamsketch._parts.moments import Moments
from streamsketch._parts.reads import Unclean
from streamsketch._parts.row_sample import sampled
from streamsketch._parts.sketched import sketched_block
from streamsketch._parts.summary import Summary
from streamsketch._types import Array


def fold(
    held: Summary | None, rows: Rows, design: Design, workers: int, *, in_place: bool
) -> Summary:
    """`held` with `rows` added. With `in_place`, `held`'s embedding is overwritten."""
    shift = rows.typical()
    if not np.all(np.abs(shift) <= LARGEST):
        raise Unclean
    if design.plan.exact:
        added = _exact(rows, shift, design, workers)
    elif design.plan.adaptive:
        added = adaptive_block(rows, shift, held, design, workers)
    else:
        embedding = None if held is None else held.embedding
        added = sketched_block(rows, shift, embedding, in_place, design, workers)
        held = None if held is None else replace(held, embedding=None)
    if design.options.entry_size:
        floor = held.entries.threshold if held and held.entries else 0.0
        added = replace(added, entries=EntrySample.of(rows, design, workers, floor))
    total = added if held is None else held.merged(added, design, workers)
    if design.options.sample_size:
        total = replace(total, sample=sampled(total.sample, rows, total.parts(), design, workers))
    return total


def measure(rows: Rows, workers: int) -> Moments:
    """The moments alone, in float64."""
    shift = rows.typical()
    return Moments.of(rows, shift, project(rows.values, shift, workers, weights=rows.weights)[0])


def _exact(rows: Rows, shift: Array, design: Design, workers: int) -> Summary:
    R, minimum, maximum = triangular_factor(rows.values, shift, rows.roots, workers)
    if not (np.isfinite(R).all() and max(-minimum.min(), maximum.max()) <= LARGEST):
        raise Unclean
    # The column of ones takes the mean into the first row, and leaves the centred factor below.
    centred = R[1:, 1:].copy()
    moments = Moments.of(rows, shift, Measures(R[0, 0] * R[0, 1:], 0 * shift, minimum, maximum))
    moments = replace(moments, squares=np.einsum("ij,ij->j", centred, centred))
    kept = None
    if design.options.keep_q:
        chunk = Chunk(rows.values.to_array() - shift, rows.all_weights(), rows.named)
        kept = KeptRange(shift, (chunk,), identity=True)
    return Summary(moments, Factor(centred), kept=kept)
