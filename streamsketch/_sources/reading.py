"""Decoding pieces a little ahead of their consumer, in order and in bounded memory."""

import collections
import contextlib
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

import pyarrow as pa

from streamsketch._sources.file import Columns, Piece


class _Lane:
    """One piece, with its next batch on the way."""

    def __init__(
        self, pool: ThreadPoolExecutor, piece: Piece, columns: Columns, rows: int, workers: int
    ) -> None:
        self.piece, self.offset = piece, piece.offset
        self.threads = min(workers, piece.file.useful_threads(piece, columns))
        self.batches = piece.file.read(piece, columns, rows, self.threads)
        # The context says where a reader's warnings go.
        self._pool, self._context = pool, copy_context()
        self._next = self._submit()
        self.finished = False

    def _submit(self) -> Future[tuple[pa.RecordBatch | None, bool]]:
        return self._pool.submit(self._context.run, self._decode)

    def _decode(self) -> tuple[pa.RecordBatch | None, bool]:
        """The next batch, and whether it is the last."""
        batch = next(self.batches, None)
        if batch is None:
            return None, True
        # Seeing the end now frees the decoder, and lets the next piece start a batch earlier.
        if self.offset + len(batch) - self.piece.offset == self.piece.n_rows:
            collections.deque(self.batches, maxlen=0)
            return batch, True
        return batch, False

    def take(self) -> tuple[int, pa.RecordBatch | None]:
        batch, self.finished = self._next.result()
        offset = self.offset
        self.offset += 0 if batch is None else len(batch)
        if not self.finished:
            self._next = self._submit()
        return offset, batch


def read_pieces(
    pieces: Iterable[Piece], columns: Columns, batch_rows: int, workers: int
) -> Generator[tuple[Piece, int, pa.RecordBatch], None, None]:
    """Yield each batch with its piece and its first row in the file, in the order of `pieces`.

    Only `columns` are read (None: all); those that a file lacks are absent from its batches.
    A piece with many columns is decoded by all the workers. Pieces with few are decoded side by
    side. So at most `workers` batches wait, and one where the data is wide.
    """
    waiting = iter(pieces)
    columns = None if columns is None else frozenset(columns)
    lanes: collections.deque[_Lane] = collections.deque()
    pool = ThreadPoolExecutor(workers, "streamsketch-read")

    def start_lanes() -> None:
        while sum(lane.threads for lane in lanes) < workers and (piece := next(waiting, None)):
            lanes.append(_Lane(pool, piece, columns, batch_rows, workers))

    try:
        start_lanes()
        while lanes:
            piece = lanes[0].piece
            offset, batch = lanes[0].take()
            if lanes[0].finished:
                lanes.popleft()
                start_lanes()
            if batch is not None and len(batch):
                yield piece, offset, batch
            del batch
    finally:
        pool.shutdown(cancel_futures=True)
        for lane in lanes:
            with contextlib.suppress(OSError):
                lane.batches.close()
