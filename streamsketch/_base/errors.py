"""The errors and the warning that users see, and the helpers that word them."""

import contextlib
import contextvars
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence

# The key under which a reader notes, in a field's metadata, why the column is not numbers.
FAULT = b"streamsketch.fault"


class SketchError(ValueError):
    """A request that streamsketch cannot carry out. The message says what to do."""

    __module__ = "streamsketch"


class DataError(SketchError):
    """Rows or a schema that the sketch cannot take. The sketch is unchanged."""

    __module__ = "streamsketch"


class MergeError(SketchError):
    """Two sketches that cannot be added. Both are unchanged."""

    __module__ = "streamsketch"


class FormatError(SketchError):
    """A saved sketch or result that is damaged, or newer than this release."""

    __module__ = "streamsketch"


class SketchWarning(UserWarning):
    """Something was dropped, skipped or approximated that the caller may not expect."""

    __module__ = "streamsketch"


_diverted: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in place of issuing them."""
    messages: list[str] = []
    token = _diverted.set(messages)
    try:
        yield messages
    finally:
        _diverted.reset(token)


def warn(message: str) -> None:
    """Issue a `SketchWarning` that points at the user's own line."""
    if (messages := _diverted.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("streamsketch.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SketchWarning, stacklevel=level)


def listing(names: Sequence[object], most: int = 5) -> str:
    """Quote a few names, and count the rest."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    known = list(known)
    if close := difflib.get_close_matches(name, known[:20_000], n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {listing(known, 8)}."
