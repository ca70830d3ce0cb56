"""Compressed text, told by its first bytes."""

import contextlib
import io
import lzma
import re
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch._sources.file import unreadable

ENDINGS = ("", ".gz", ".bz2", ".zst", ".lz4", ".xz")
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
}


class _Rewound(io.RawIOBase):
    """A stream whose first bytes were taken already. Closing it leaves the stream open."""

    def __init__(self, start: bytes, read: Callable[[int], bytes]) -> None:
        self._start, self._read = io.BytesIO(start), read

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        start = self._start.read(size)
        return start + self._read(size - len(start) if size >= 0 else size)


def compression_of(start: bytes) -> str | None:
    return next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)


@contextlib.contextmanager
def decompressed(stream: Any, label: str) -> Iterator[Any]:
    """The plain bytes of `stream`, which need not seek and is left open."""
    try:
        start = stream.read(16)
        name = compression_of(start)
        whole: Any = _Rewound(start, stream.read)
        if name is None:
            yield whole
        elif name == "xz":
            with lzma.LZMAFile(whole) as plain:
                yield plain
        else:
            yield pa.CompressedInputStream(pa.PythonFile(whole, "r"), name)
    except MemoryError:
        raise
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        raise unreadable(label, error) from error
