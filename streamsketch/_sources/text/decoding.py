"""From stored bytes, in any compression and encoding, to UTF-8 with line feeds."""

import codecs
import itertools
from collections.abc import Iterator
from typing import Any

from streamsketch._base.errors import DataError
from streamsketch._sources.compression import decompressed
from streamsketch._sources.text.stated import IN_CSV

CHUNK_BYTES = 2**17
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


def text_chunks(stream: Any, encoding: str | None, label: str) -> Iterator[bytes]:
    """The text, cut anywhere between two characters."""
    with decompressed(stream, label) as plain:
        chunks = iter(lambda: plain.read(CHUNK_BYTES), b"")
        yield from _chunks_with_line_feeds(_as_utf8(chunks, encoding, label))


def with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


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


def _chunks_with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in filter(None, chunks):
        text = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        yield with_line_feeds(text)
