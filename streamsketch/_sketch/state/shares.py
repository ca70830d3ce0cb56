"""Ledgers of sketches that were taken out of groups.

Such a sketch has seen every row in its ledger, so it skips their replays, but it holds only one
key's share of them. A note says which, so that it merges with other keys' shares of the same rows,
and with nothing else that holds them.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from streamsketch._base.errors import MergeError
from streamsketch._base.types import Span

NOTE = "\0shares"
Spans = dict[str, Any]


class Noted(Protocol):
    spans: Spans
    notes: dict[str, dict[str, Any]]


def label(by: Sequence[str], key: Sequence[Any]) -> str:
    """Keys match as text, whatever their types."""
    texts = [None if value is None else str(value) for value in key]
    texts = [{"true": "1", "false": "0"}.get((text or "").lower(), text) for text in texts]
    return json.dumps([by, texts])


def check(note: dict[str, Spans]) -> None:
    for name, spans in note.items():
        by, key = json.loads(name)
        edges = [edge for each in spans.values() for start, stop in each for edge in (start, stop)]
        if len(by) != len(key) or not set(map(type, edges)) <= {int}:
            raise ValueError("the ledger's shares of groups are impossible")


def joined(ours: Noted, theirs: Noted) -> dict[str, Spans] | None:
    """The note of the two together, if either has one. Refuses rows that both may hold."""
    if NOTE not in ours.notes and NOTE not in theirs.notes:
        return None
    for source, note in ours.notes.items():
        if "table" in note and theirs.notes.get(source, note) != note:
            raise MergeError(f"The sketches read different versions of {note['table']}. Use one.")
    mine, others = _holdings(ours), _holdings(theirs)
    for name, spans in others.items():
        for other, held in mine.items():
            # Different keys of the same columns never have a row in common.
            if name == other or _by(name) != _by(other):
                _check_apart(held, spans)
    note = dict(ours.notes.get(NOTE, {}))
    for name, spans in theirs.notes.get(NOTE, {}).items():
        held = note.get(name, {})
        note[name] = held | {s: sorted(map(tuple, [*held.get(s, ()), *spans[s]])) for s in spans}
    return note


def _by(name: str) -> Any:
    return name and json.loads(name)[0]


def _holdings(ledger: Noted) -> dict[str, Spans]:
    """The shares, and under the empty name the spans that are held whole."""
    shares, whole = ledger.notes.get(NOTE, {}), {}
    for source, spans in ledger.spans.items():
        taken = sorted({(a, b) for share in shares.values() for a, b in share.get(source, ())})
        whole[source] = [rest for span in spans for rest in _without(span, taken)]
    return shares | {"": whole}


def _without(span: Span, taken: list[Span]) -> Iterator[Span]:
    start, stop = span
    for first, last in taken:
        if start < min(first, stop):
            yield start, min(first, stop)
        start = max(start, last)
    if start < stop:
        yield start, stop


def _check_apart(ours: Spans, theirs: Spans) -> None:
    for source in ours.keys() & theirs.keys():
        if any(a < d and c < b for a, b in ours[source] for c, d in theirs[source]):
            raise MergeError(
                f"Both sketches may hold rows of source {source!r}, since one was taken from "
                "groups of those rows. Merge each group once, and not with the total."
            )
