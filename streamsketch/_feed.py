"""Feeding a writer from whatever a user passes."""

from collections.abc import Callable
from typing import Any

from streamsketch._columns.batches import batches
from streamsketch._feed_files import feed_files
from streamsketch._progress import progress_bar
from streamsketch._sources import find_files, is_path_like
from streamsketch._times import as_seconds, check_count
from streamsketch._window_writer import WindowWriter
from streamsketch._writer import Writer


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
    if times is not None:
        check_count(times, seen)
