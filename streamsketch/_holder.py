"""What a `Sketch` and a `Window` share: a published state, a lock, a name, and saving."""

import os
import secrets
import threading
import weakref
from dataclasses import fields
from typing import Any, Self

from streamsketch import _storage
from streamsketch._config import whole_number
from streamsketch._display import table
from streamsketch._errors import FormatError, SketchError, listing
from streamsketch._window_state import Held


class Holder:
    _state: Any

    def _start(self, state: Any) -> None:
        self._state = state
        self._enter_process()
        _live.add(self)

    def _enter_process(self) -> None:
        self._lock = threading.RLock()
        self._name = f"unnamed-{secrets.token_hex(12)}"

    @classmethod
    def _of(cls, state: Any) -> Self:
        holder = cls.__new__(cls)
        holder._start(state)
        return holder

    @classmethod
    def _opened(cls, held: Held) -> Self:
        raise NotImplementedError

    def _current(self) -> Any:
        return self._state

    def _snapshot(self) -> Any:
        return self._state.settled()

    def _address(self, source: Any = None, offset: Any = None) -> tuple[str, int | None]:
        if source is None:
            source = self._state.options.source
        elif not isinstance(source, str):
            raise SketchError(f"source must be a string, not {source!r}.")
        offset = None if offset is None else whole_number("offset", offset, 0)
        return self._name if source is None else source, offset

    @property
    def n_dropped(self) -> int:
        """Rows dropped for null, NaN or infinite values."""
        return self._state.n_dropped

    @property
    def n_replayed(self) -> int:
        """Rows skipped because they were held already."""
        return self._state.n_replayed

    @property
    def time(self) -> float | None:
        """The latest time seen, in seconds, where rows have times."""
        return self._state.time

    @property
    def columns(self) -> tuple[str, ...]:
        """Names of the d columns; empty before the first row."""
        design = self._state.design
        return design.layout.columns if design else ()

    @property
    def ignored_columns(self) -> tuple[str, ...]:
        """Names of the input columns that were left out for their type."""
        design = self._state.design
        return design.layout.ignored if design else ()

    def copy(self) -> Self:
        """An independent copy, of the same rows."""
        return self._of(self._current())

    def to_bytes(self) -> bytes:
        """The contents of the file that `save` writes."""
        return bytes(_storage.encode(self._snapshot()))

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """The inverse of `to_bytes`. Raises `FormatError` if `data` is damaged or too new."""
        if isinstance(data, str | os.PathLike):
            raise FormatError("from_bytes takes bytes. Open a file with streamsketch.load(path).")
        return cls._opened(_storage.decode(data))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file. If that fails, any earlier file at `path` is left whole."""
        _storage.write_atomically(path, _storage.encode(self._snapshot()))

    def _repr_html_(self) -> str:
        options = self._state.options
        given = {f.name: v for f in fields(options) if (v := getattr(options, f.name)) != f.default}
        rows = {
            "dropped rows": f"{self.n_dropped:,}",
            "replayed rows": f"{self.n_replayed:,}",
            "columns": listing(self.columns),
            "ignored columns": listing(self.ignored_columns) or "none",
        } | {name: repr(value) for name, value in given.items()}
        return table(["field", "value"], rows.items(), repr(self).strip("<>"))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)


_live: weakref.WeakSet[Holder] = weakref.WeakSet()


def _after_fork() -> None:
    """A child needs its own random names, and locks that no vanished thread still holds."""
    for holder in _live:
        holder._enter_process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
