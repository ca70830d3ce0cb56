"""The base of the formats that are read from a store."""

import contextlib
from collections.abc import Iterator
from typing import ClassVar

import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._sources.file import File
from streamsketch._sources.stores import Disk, Entry


class StoredFile(File):
    suffixes: ClassVar[tuple[str, ...]]
    signatures: ClassVar[tuple[bytes, ...]]

    def __init__(self, entry: Entry) -> None:
        super().__init__(entry.store.name(entry.path), entry.label, entry.stamp)
        self.entry = entry

    @contextlib.contextmanager
    def opened(self) -> Iterator[pa.NativeFile]:
        """The bytes. Rows of two versions of a file must never mix under one name."""
        store, path = self.entry.store, self.entry.path
        with self.blamed(), store.open(path) as stream:
            self._check_unchanged(stream)
            yield stream
            self._check_unchanged(stream)

    def _check_unchanged(self, stream: pa.NativeFile) -> None:
        store = self.entry.store
        # Elsewhere the time would cost a request for each split.
        now = store.entry(self.entry.path) if isinstance(store, Disk) else self.entry
        if now is None or now.stamp != self.stamp or stream.size() != self.stamp[0]:
            raise DataError(
                f"{self.label} changed while it was being read. Try again once it is complete."
            )
