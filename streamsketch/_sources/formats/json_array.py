"""A JSON array. Its items are rewritten as lines, a block at a time, and read as JSON Lines."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._sources.compression import decompressed
from streamsketch._sources.file import InputSplit
from streamsketch._sources.formats.json_lines import JsonLinesFile, utf8_chunks
from streamsketch._sources.stored import StoredFile
from streamsketch._sources.stores import Entry

_FIRST_BYTES = 2**18
_BLOCK_BYTES = 2**22
_LONGEST_ITEM = 2**28
_STRUCTURE = np.isin(np.arange(256), list(b'[]{}",'))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


class JsonArrayFile(JsonLinesFile):
    suffixes = ()
    signatures = ()

    def __init__(self, entry: Entry) -> None:
        StoredFile.__init__(self, entry)  # Unlike lines, an array cannot grow at its end.
        self._where = self.label

    def splits(self) -> list[InputSplit]:
        return StoredFile.splits(self)

    def _is_unchanged(self, stream: Any) -> bool:
        return StoredFile._is_unchanged(self, stream)

    def _fault(self, line: int, problem: str) -> DataError:
        return DataError(f"{self.label}, item {line:,}: {problem}. Repair or remove the item.")

    def _parsed(self, start: int = 0) -> Generator[tuple[pa.RecordBatch, np.ndarray], None, None]:
        item, are_objects = 1, None
        with self.opened() as stream, decompressed(stream, self.label) as plain:
            for block in self._item_lines(plain):
                items = [each.strip() for each in block.split(b"\n")]
                if items == [b""] and item == 1:
                    continue
                are_objects = items[0].startswith(b"{") if are_objects is None else are_objects
                for at, each in enumerate(items):
                    if not each or each.startswith(b"{") != are_objects:
                        raise self._fault(item + at, "it is empty, or not of the first one's kind")
                if not are_objects:
                    items = [b'{"x":' + each + b"}" for each in items]
                lines = b"\n".join(items) + b"\n"
                ends = np.cumsum([len(each) + 1 for each in items])
                starts = np.append(0, ends[:-1])
                filled = self._object_lines(lines, starts, ends, item)
                yield from self._split(lines, starts, ends, item + filled)
                item += len(items)

    def _item_lines(self, stream: Any) -> Iterator[bytes]:
        """Whole items, with a line feed between each and the next."""
        chunks, rest, is_open = utf8_chunks(stream, _FIRST_BYTES, _BLOCK_BYTES), b"", False
        for chunk in chunks:
            text = rest + chunk
            if not is_open:
                text, is_open = text.lstrip()[1:], bool(text.strip())
            lines, rest, is_closed = _cut(text)
            if is_closed and (rest.strip() or any(each.strip() for each in chunks)):
                raise DataError(
                    f"{self.label} goes on after its JSON array ends. Keep one array in a file, "
                    "or write JSON Lines, with one {...} on each line."
                )
            if lines is not None:
                yield lines
            if is_closed:
                return
            if len(rest) > _LONGEST_ITEM:
                break
        raise DataError(
            f"{self.label} has a JSON array that is cut short, or an item of more than "
            f"{_LONGEST_ITEM >> 20} MB. If it is still being written, wait; otherwise repair it."
        )


def _cut(text: bytes) -> tuple[bytes | None, bytes, bool]:
    """The whole items that `text` starts with, the rest, and whether the array has ended."""
    codes = np.frombuffer(text.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    at = np.flatnonzero(_STRUCTURE[codes])
    at = at[~np.logical_xor.accumulate(codes[at] == ord('"'))]
    signs = codes[at]
    depth = np.cumsum(_STEPS[signs], dtype=np.int64)
    commas, closing = at[(signs == ord(",")) & (depth == 0)], at[depth < 0]
    if not (len(closing) or len(commas)):
        return None, text, False
    end = closing[0] if len(closing) else commas[-1]
    lines = np.frombuffer(text, np.uint8).copy()
    # A line break within a string is not JSON, and the parser refuses this stand-in too.
    lines[(lines == ord("\n")) | (lines == ord("\r"))] = ord("\t")
    lines[commas] = ord("\n")
    return lines[:end].tobytes(), text[end + 1 :], len(closing) > 0
