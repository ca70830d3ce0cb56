"""Feeding a writer from memory or from files."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from streamsketch._columns.batches import batches
from streamsketch._errors import DataError, listing, warn
from streamsketch._progress import progress_bar
from streamsketch._sources import File, Piece, find_files, is_path_like, read_pieces
from streamsketch._times import as_seconds
from streamsketch._window_writer import WindowWriter
from streamsketch._writer import Writer

_BATCH_NUMBERS = 2**25


def feed(writer: Writer, data: Any, source: str, progress: bool) -> None:
    if is_path_like(data):
        feed_files(writer, find_files(data), progress)
        return
    with progress_bar(progress, None) as advance:
        feed_batches(writer, data, source, None, advance)


def feed_batches(
    writer: Writer | WindowWriter,
    data: Any,
    source: str,
    offset: int | None,
    advance: Callable[[int, float], None] | None = None,
    time: Any = None,
) -> None:
    seen, times = 0, None if time is None or isinstance(time, str) else as_seconds(time)
    for batch in batches(data):
        if times is not None:
            time = times[seen : seen + len(batch)] if times.ndim else float(times)
        at = None if offset is None else offset + seen
        writer.add(batch, source, at, first_row=seen, time=time)
        seen += len(batch)
        if advance:
            advance(len(batch), 0.0)
    if times is not None and times.ndim and len(times) != seen:
        raise DataError(f"There are {len(times):,} times for {seen:,} rows. Give one a row.")


def ledger_name(writer: Writer, file: File) -> str:
    prefix = writer.state.options.source
    return file.name if prefix is None else f"{prefix}:{file.name}"


def feed_files(
    writer: Writer, files: list[File], progress: bool, between: Callable[[], None] | None = None
) -> None:
    """`between` is called after each batch, when the ledger and the rows held agree."""
    state = writer.state
    for file in files:
        state.ledger.add_file(ledger_name(writer, file), file.stamp)
    for file in files:
        if state.design is None and len(head := file.outline()):
            writer.learn_columns(head, file.label)
    if state.design is None:
        return

    replayed = state.n_replayed
    skipped: dict[str, None] = {}
    # Progress counts bytes, which are known without opening every file first.
    bytes_a_row: dict[str, float] = {}
    held = state.ledger.copy()
    unread = 0

    def new_pieces(advance: Callable[[int, float], None]) -> Iterator[Piece]:
        nonlocal unread
        for file in files:
            pieces = file.pieces()
            bytes_a_row[file.name] = file.stamp[0] / max(1, sum(p.n_rows or 0 for p in pieces))
            for piece in pieces:
                size = piece.n_rows
                if size and not held.absent(
                    ledger_name(writer, file), piece.offset, piece.offset + size
                ):
                    unread += size
                    skipped[file.label] = None
                    advance(0, size * bytes_a_row[file.name])
                else:
                    yield piece

    design = state.design
    batch_rows = max(256, min(2 * design.stage_rows + 2**15, _BATCH_NUMBERS // design.width))
    columns = None if design.options.sample_size else design.layout.needed
    with progress_bar(progress, sum(file.stamp[0] for file in files)) as advance:
        reader = read_pieces(new_pieces(advance), columns, batch_rows, writer.workers)
        with contextlib.closing(reader):
            for piece, offset, batch in reader:
                before, file = state.n_replayed, piece.file
                writer.add(batch, ledger_name(writer, file), offset, file.label, offset)
                if state.n_replayed > before:
                    skipped[file.label] = None
                advance(len(batch), len(batch) * bytes_a_row[file.name])
                if between:
                    between()
    state.n_replayed += unread
    if skipped:
        warn(
            f"Skipped {state.n_replayed - replayed:,} rows that the sketch holds already, "
            f"from {listing(list(skipped))}."
        )
