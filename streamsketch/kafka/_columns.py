"""Choosing the columns by a vote among the first messages, any one of which may be odd."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.config.encodings import EXAMPLES
from streamsketch._base.errors import DataError, listing, warn
from streamsketch._base.types import Array
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.layout import Layout
from streamsketch._columns.text import first_words, is_text, warn_of_text
from streamsketch._columns.times import times_in
from streamsketch._sketch.state.base import BaseState
from streamsketch._sources.batches import Batch, Matrix
from streamsketch.kafka._checkpoints import Checkpoints
from streamsketch.kafka._voters import representatives

_MOST_VOTERS = 1000


def fields_in_use(checkpoints: Checkpoints) -> frozenset[str] | None:
    """The dotted names of the fields that rows are read from, or None while any may be."""
    options, spec = checkpoints.blank.options, checkpoints.spec
    if options.sample_size:  # Sampled rows keep all their fields.
        return None
    named: list[Any] = [*checkpoints.blank.settings().get("by", ()), checkpoints.time_field]
    if spec is not None:
        named += [*spec.layout.inputs, spec.layout.weight]
    elif options.columns is not None:
        named += [*options.columns, *options.exclude, *_declared(options), options.weight]
    else:
        return None
    names = frozenset(name for name in named if name is not None)
    # A position counts all the fields.
    return names if all(isinstance(name, str) for name in names) else None


def _declared(options: Options) -> set[str]:
    """The fields that are given an encoding."""
    return {key for option in EXAMPLES for key, _ in getattr(options, option) or ()}


def message_edges(indices: Array) -> Array:
    """The first row of each message, and the end of the last."""
    return np.append(np.flatnonzero(np.diff(indices, prepend=-1)), len(indices))


def _messages(batches: list[tuple[Batch, Array]], whole: set[str]) -> Iterator[tuple[Batch, Batch]]:
    edges = [message_edges(indices) for _, indices in batches]
    stride = 1 + sum(map(len, edges)) // _MOST_VOTERS
    for (batch, _), cuts in zip(batches, edges, strict=True):
        yield from representatives(batch, cuts, stride, whole)


def voted_layout(batches: list[tuple[Batch, Array]], blank: BaseState, time: str | None) -> Layout:
    """Raises the first message's `DataError` if none of them is usable."""
    options, voters, errors = blank.options, [], []
    known: dict[int, tuple[Layout, Batch]] = {}
    for rows, alike in _messages(batches, _declared(options)):
        try:
            if time is not None:  # With no columns nothing is saved, so the unit can be corrected.
                blank.clock.check_unit(times_in(rows, time), None)
            if id(alike) not in known:
                known[id(alike)] = blank.layout_of(alike, time=time), alike
            voters.append(known[id(alike)])
        except DataError as error:
            errors.append(error)
    if not voters:
        raise errors[0]
    ballots = [json.dumps(layout.to_json()) for layout, _ in voters]
    tally = Counter(ballots)
    voters = [voters[i] for i in sorted(range(len(voters)), key=lambda i: -tally[ballots[i]])]
    if options.columns is not None or isinstance(voters[0][1], Matrix):
        return voters[0][0]
    layout = _by_field([v for v in voters if not isinstance(v[1], Matrix)], options)
    warn_of_text((batch for batch, _ in batches), layout.ignored)
    return layout


def _by_field(voters: list[tuple[Layout, Batch]], options: Options) -> Layout:
    """A decoder fills in null for a field that only other messages have, so nulls do not vote."""
    shapes: dict[str, list[Layout]] = {}
    against: Counter[str] = Counter()
    filled_by = {layout: _filled(rows, layout) for layout, rows in dict(voters).items()}
    for layout, _ in voters:
        filled = filled_by[layout]
        for name in layout.inputs:
            shapes.setdefault(name, []).extend([layout] if name in filled else [])
        against.update(filled.intersection(layout.ignored))
    # Unless missing values are filled, a rare field would have most rows dropped.
    needed = 0 if options.missing in ("zero", "mean") else len(voters) / 2
    declared = _declared(options)
    inputs = tuple(
        n for n, s in shapes.items() if n in declared or len(s) >= max(needed, against[n])
    )
    if not inputs:
        return voters[0][0]
    if rare := [name for name in shapes if name not in inputs]:
        warn(
            f"Left out {listing(rare)}, for which most of the first messages have no number. "
            "To choose the columns yourself, pass columns=[...] and a new checkpoint folder."
        )
    encodings = {}
    for name in inputs:
        layouts = shapes[name] or [layout for layout, _ in voters if name in layout.inputs]
        widths = [len(layout.spans[name]) for layout in layouts]
        winner = layouts[widths.index(Counter(widths).most_common(1)[0][0])]
        if name in winner.encodings:
            encodings[name] = winner.encodings[name]
    ignored: Iterable[str] = (name for layout, _ in voters for name in layout.ignored)
    ignored = tuple(name for name in dict.fromkeys(ignored) if name not in inputs)
    return replace(voters[0][0], inputs=inputs, encodings=encodings, ignored=ignored)


def _filled(rows: Batch, layout: Layout) -> set[str]:
    assert not isinstance(rows, Matrix)
    rows = unnested(rows, layout.encodings)
    columns = zip(rows.schema.names, rows.columns, strict=True)
    return {
        name
        for name, column in columns
        if (first_words(column) if is_text(column.type) else column.null_count < len(rows))
    }
