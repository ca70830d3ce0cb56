"""From stored bytes, in any compression and encoding, to UTF-8 with line feeds."""

import codecs
import io
import itertools
import lzma
import re
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch._errors import DataError
from streamsketch._sources.file import unreadable
from streamsketch._sources.text.stated import IN_CSV

CHUNK_BYTES = 2**17
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
}
# UTF-32 comes first, since one of its marks starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AS_WESTERN = "streamsketch.western"


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


class _Rewound(io.RawIOBase):
    """A stream whose first bytes were taken already. Closing it leaves the stream open."""

    def __init__(self, start: bytes, read: Callable[[int], bytes]) -> None:
        self._start, self._read = io.BytesIO(start), read

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._start.read(size) or self._read(size)


def text_chunks(stream: Any, encoding: str | None, label: str) -> Iterator[bytes]:
    """The text, cut anywhere between two characters."""
    try:
        yield from _with_line_feeds(_as_utf8(_decompressed(stream), encoding, label))
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        raise unreadable(label, error) from error


def _decompressed(stream: Any) -> Iterator[bytes]:
    start = stream.read(16)
    name = next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)
    if name is None:
        yield start + stream.read(CHUNK_BYTES)
    elif name == "xz":
        stream = lzma.LZMAFile(_Rewound(start, stream.read))  # type: ignore[arg-type]  # noqa: SIM115
    else:
        stream = pa.CompressedInputStream(pa.PythonFile(_Rewound(start, stream.read), "r"), name)
    yield from iter(lambda: stream.read(CHUNK_BYTES), b"")


def _as_utf8(chunks: Iterator[bytes], stated: str | None, label: str) -> Iterator[bytes]:
    first = next(chunks, b"")
    if first.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{label} is a workbook or a zip archive. Save it as CSV, or unpack it.")
    encoding = stated or _wide_encoding(first)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(
        "strict" if encoding else _AS_WESTERN
    )
    for chunk in itertools.chain([first], chunks, [b""]):
        try:
            if encoding or not chunk.isascii() or decoder.getstate()[0]:
                # Files that were joined have byte-order marks in the middle too.
                chunk = decoder.decode(chunk, not chunk).replace("\ufeff", "").encode()
        except UnicodeError as error:
            raise DataError(
                f"{label} is not valid {encoding}: {getattr(error, 'reason', error)}. Repair it, "
                f'or name its encoding, such as encoding="cp1252"{IN_CSV}.'
            ) from None
        if b"\0" in chunk:
            raise DataError(
                f"{label} is not CSV text: it has zero bytes. Convert it or leave it out, or "
                f'name its encoding, such as encoding="utf-16-le"{IN_CSV}.'
            )
        yield chunk


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits and delimiters have a zero in every second byte.
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > max(len(start[:4096]) // 8, 8 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in filter(None, chunks):
        text = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
