"""Feeding a writer through an executor."""

from typing import Any

from streamsketch._writer import Writer


def feed_remotely(
    writer: Writer, data: Any, source: str, executor: Any, workers: int | None, progress: bool
) -> None:
    raise NotImplementedError
