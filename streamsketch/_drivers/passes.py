"""Power iteration: each further pass takes its Ω from the one before."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch._columns.batches import is_one_shot
from streamsketch._config import Options
from streamsketch._errors import DataError, SketchError, collected_warnings
from streamsketch._parts.adaptive import Adaptive, leading_rows
from streamsketch._parts.design import Design
from streamsketch._sketch import Sketch
from streamsketch._sources import has_standard_input
from streamsketch._sources.text.standard_input import read_once
from streamsketch._state import State
from streamsketch._types import Array
from streamsketch.finalize._proxy import Proxy


def check_repeatable(data: Any, options: Options) -> None:
    if options.range_size == 0:
        raise SketchError("passes above 1 improve the range part. Leave out range_size=0.")
    if has_standard_input(data):
        raise read_once("passes above 1 read the data again")
    if is_one_shot(data):
        raise SketchError(
            f"passes above 1 read the data again, and {type(data).__name__} can be read only "
            "once. Pass files or a table, or use adaptive=True in one pass."
        )


def refined(first: Sketch, read: Callable[[State], Sketch], more: int) -> Sketch:
    """The sketch after `more` further passes. `read` adds all the data to an empty state."""
    if not more or not first.n_rows or (proxy := Proxy.of(first)).exact:
        return first
    design = proxy.design
    for left in reversed(range(more)):
        step = _next_design(design, proxy, is_last=not left)
        with collected_warnings():  # The first pass gave them.
            sketch = read(State(step.options, design=step))
        if sketch.n_rows != first.n_rows:
            raise DataError(
                f"The first pass read {first.n_rows:,} rows, and a later one {sketch.n_rows:,}. "
                "passes above 1 need data that can be read again and does not change."
            )
        proxy = Proxy.of(sketch)
    if not design.plan.adaptive:
        return sketch
    state = sketch._snapshot().fork()
    assert state.summary is not None and state.summary.range is not None
    B = leading_rows(state.summary.range.B, 2 * design.plan.range_size)
    state.design, state.summary = (
        design,
        replace(state.summary, range=None, adaptive=Adaptive(B)),
    )
    return Sketch._of(state)


def _next_design(design: Design, proxy: Proxy, *, is_last: bool) -> Design:
    options, plan = design.options, design.plan
    if plan.adaptive:
        plan = replace(plan, adaptive=False, range_size=2 * plan.range_size)
    if not is_last:
        options = replace(options, keep_q=False, sample_size=0, entry_size=0)
        plan = replace(plan, embedding_size=0)
    return Design(options, design.layout, plan, _basis(proxy, plan.range_size))


def _basis(proxy: Proxy, size: int) -> Array:
    """Orthonormal columns that span the leading directions, centred or not; then zeros."""
    with_mean = size > proxy.plan.rank
    leading = proxy.directions(min(size - with_mean, proxy.width), center=True).components
    found = np.linalg.qr(np.vstack([leading, proxy.moments.mean]).T)[0][:, :size]
    return np.ascontiguousarray(np.pad(found, ((0, 0), (0, size - found.shape[1]))))
