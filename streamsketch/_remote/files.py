"""Cutting files into shares. Only their names travel: each worker reads its own rows."""

from collections.abc import Collection
from typing import Any, NamedTuple

from streamsketch._drift import Drift
from streamsketch._feed_files import (
    enter_files,
    ledger_name,
    read_files,
    rows_in,
    warn_of_skipped_rows,
)
from streamsketch._ledger import Ledger
from streamsketch._remote.shares import Share
from streamsketch._sources import File, Piece
from streamsketch._writer import Writer


class _Excerpt:
    """Stands for a file, but has only some of its pieces."""

    def __init__(self, file: File, positions: Collection[int]) -> None:
        self._file, self._positions = file, positions

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def pieces(self) -> list[Piece]:
        pieces = self._file.pieces() if self._positions else []
        return [pieces[position] for position in self._positions]


class FileShare(Share):
    def __init__(self, reported: Collection[str]) -> None:
        self.reported = reported  # The columns that the driver warns of.
        self.parts: list[tuple[File, list[int]]] = []
        # What the driver's sketch has of these files.
        self.held = Ledger()

    def add(self, file: File, position: int) -> None:
        if not self.parts or self.parts[-1][0] is not file:
            self.parts.append((file, []))
        self.parts[-1][1].append(position)

    def __call__(self, writer: Writer) -> None:
        writer.state.ledger = self.held.copy()
        excerpts: list[Any] = [_Excerpt(*part) for part in self.parts]
        drift = Drift(writer.state.fixed.layout, writer.state.options, self.reported)
        read_files(writer, excerpts, drift)
        drift.warn()
        ledger = writer.state.ledger
        read, ledger.spans = ledger.spans, {}
        for source, spans in read.items():
            for span in spans:
                for start, stop in self.held.absent(source, *span):
                    ledger.add(source, start, stop)


class _Unread(NamedTuple):
    n_rows: int
    n_bytes: float
    # A piece that is named twice goes to one worker, whose ledger then skips the repeat.
    places: list[tuple[File, int]]


class FilePlan:
    """Enters the files in the writer's ledger, learns the columns, and finds what is new."""

    def __init__(self, writer: Writer, files: list[File]) -> None:
        self._writer, self._replayed = writer, writer.state.n_replayed
        self._unread: dict[tuple[str, int], _Unread] = {}
        self._seen_before: dict[str, None] = {}
        self._drift = enter_files(writer, files)
        if self._drift is not None:
            for file in files:
                self._survey(file)

    def _survey(self, file: File) -> None:
        state, name, pieces = self._writer.state, ledger_name(self._writer, file), file.pieces()
        total = sum(piece.n_rows or 1 for piece in pieces)
        if name in state.ledger.spans:
            self._seen_before[file.label] = None
        for position, piece in enumerate(pieces):
            size, key = rows_in(state.ledger, name, piece), (name, piece.offset)
            if size and not state.ledger.absent(name, piece.offset, piece.offset + size):
                state.n_replayed += size
            elif key in self._unread:
                self._unread[key].places.append((file, position))
                self._seen_before[file.label] = None
            else:
                n_bytes = max(1, file.stamp[0]) * (piece.n_rows or 1) / total
                self._unread[key] = _Unread(size or 0, n_bytes, [(file, position)])

    def shares(self, count: int) -> list[Share]:
        """At most `count` runs of pieces, with about as many bytes in each."""
        reported = list(self._drift.found) if self._drift else []
        spans, shares = self._writer.state.ledger.spans, [FileShare(reported) for _ in range(count)]
        total, before = sum(unread.n_bytes for unread in self._unread.values()), 0.0
        for (name, _), unread in self._unread.items():
            share = shares[min(count - 1, int(count * (before + unread.n_bytes / 2) / total))]
            before += unread.n_bytes
            share.n_rows += unread.n_rows
            share.n_bytes += unread.n_bytes
            if name in spans:
                share.held.spans[name] = spans[name]
            for place in unread.places:
                share.add(*place)
        return [share for share in shares if share.parts]

    def warn(self) -> None:
        if self._drift is not None:
            self._drift.warn()
        skipped = self._writer.state.n_replayed - self._replayed
        warn_of_skipped_rows(skipped, list(self._seen_before))
