"""Feeding a writer from files, of which it may hold some rows already."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa

from streamsketch._drift import Drift, looked_ahead
from streamsketch._errors import listing, warn
from streamsketch._ledger import Ledger
from streamsketch._progress import progress_bar
from streamsketch._sources import File, Piece, read_pieces
from streamsketch._writer import Writer

_BATCH_NUMBERS = 2**26


def ledger_name(writer: Writer, file: File) -> str:
    prefix = writer.state.options.source
    return file.name if prefix is None else f"{prefix}:{file.name}"


def feed_files(
    writer: Writer, files: list[File], progress: bool, between: Callable[[], None] | None = None
) -> None:
    """`between` is called after each batch, when the ledger and the rows held agree."""
    if (drift := enter_files(writer, files)) is None:
        return
    replayed = writer.state.n_replayed
    skipped = read_files(writer, files, drift, progress, between)
    drift.warn()
    warn_of_skipped_rows(writer.state.n_replayed - replayed, skipped)


def enter_files(writer: Writer, files: list[File]) -> Drift | None:
    """Put the files in the ledger and learn the columns. None if there are no rows to tell."""
    state, first = writer.state, None
    for file in files:
        state.ledger.add_file(ledger_name(writer, file), file.stamp)
    for position, file in enumerate(files):
        if state.design is None and len(head := file.outline()):
            writer.learn_columns(looked_ahead(head, files[position:], state.options), file.label)
            first = file
    if state.design is None:
        return None
    drift = Drift(state.design.layout, state.options)
    for file in files:
        if drift.matters and file is not first and not state.ledger.end(ledger_name(writer, file)):
            drift.note(file.schema(), file.label)
    return drift


def rows_in(ledger: Ledger, name: str, piece: Piece) -> int | None:
    """The piece's number of rows, if its file tells or an earlier reading counted them."""
    counted = ledger.notes.get(name, {}).get(f"rows from {piece.offset}")
    return counted if piece.n_rows is None and isinstance(counted, int) else piece.n_rows


def warn_of_skipped_rows(count: int, labels: list[str]) -> None:
    if count:
        warn(f"Skipped {count:,} rows that the sketch holds already, from {listing(labels)}.")


def read_files(
    writer: Writer,
    files: list[File],
    drift: Drift,
    progress: bool = False,
    between: Callable[[], None] | None = None,
) -> list[str]:
    """Add the rows that are new. Gives the labels of the files that had others."""
    state, design = writer.state, writer.state.fixed
    skipped: dict[str, None] = {}
    # Progress counts bytes, which are known without opening every file first.
    sizes: dict[Piece, float] = {}
    held = state.ledger.copy()
    unread = 0

    def new_pieces() -> Iterator[Piece]:
        nonlocal unread
        for file in files:
            name, pieces = ledger_name(writer, file), file.pieces()
            total = sum(piece.n_rows or 1 for piece in pieces)
            for piece in pieces:
                size = file.stamp[0] * (piece.n_rows or 1) / total
                count = rows_in(held, name, piece)
                if count and not held.absent(name, piece.offset, piece.offset + count):
                    unread += count
                    skipped[file.label] = None
                    advance(0, size)
                else:
                    sizes[piece] = size
                    yield piece

    def add_piece(piece: Piece, found: Iterable[tuple[Piece, int, pa.RecordBatch]]) -> None:
        file, name = piece.file, ledger_name(writer, piece.file)
        left, count = sizes[piece], 0
        for _, offset, batch in found:
            before, count = state.n_replayed, count + len(batch)
            if piece.n_rows:
                step = sizes[piece] * len(batch) / piece.n_rows
            else:
                # A guess, which never reaches the end before the rows do.
                step = min(batch.get_total_buffer_size(), left / 4)
                drift.note(batch.schema, file.label)
            writer.add(batch, name, offset, file.label, offset)
            if state.n_replayed > before:
                skipped[file.label] = None
            advance(len(batch), step)
            left -= step
            if between:
                between()
        if piece.n_rows is None:
            advance(0, left)
            notes = state.ledger.notes
            notes[name] = notes.get(name, {}) | {f"rows from {piece.offset}": count}

    batch_rows = max(256, min(2 * design.stage_rows + 2**15, _BATCH_NUMBERS // design.width))
    columns = None if design.options.sample_size else design.layout.needed
    with progress_bar(progress, sum(file.stamp[0] for file in files)) as advance:
        reader = read_pieces(new_pieces(), columns, batch_rows, writer.workers)
        with contextlib.closing(reader):
            for (_, piece), found in itertools.groupby(reader, lambda each: (id(each[0]), each[0])):
                add_piece(piece, found)
    state.n_replayed += unread
    return list(skipped)
