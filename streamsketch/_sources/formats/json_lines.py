"""JSON Lines. Each block is typed by itself, so a field may change its type along the file."""

import codecs
import contextlib
from collections.abc import Collection, Generator, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError, warn
from streamsketch._sources.compression import ENDINGS, decompressed
from streamsketch._sources.file import Batches, Columns, InputSplit, examples_in, is_untyped
from streamsketch._sources.formats.json_text import (
    MOST_DEPTH,
    first_non_number,
    is_too_deep,
    only_placeholders,
    parse_objects,
)
from streamsketch._sources.text.decoding import with_line_feeds
from streamsketch._sources.text.log import LogFile

_BLOCK_BYTES = 2**22
_HEAD_BYTES = 2**18
_LONGEST_LINE = 2**28


class JsonLinesFile(LogFile):
    suffixes = tuple(name + end for name in (".jsonl", ".ndjson", ".json") for end in ENDINGS)
    signatures = tuple(bom + b"{" + s for bom in (b"", codecs.BOM_UTF8) for s in (b'"', b' "'))

    def schema(self) -> pa.Schema:
        return self.head().schema

    def head(self, columns: Columns = None) -> pa.RecordBatch:
        with contextlib.closing(self._parsed()) as parsed:
            batch = next((batch for batch, _ in parsed), pa.record_batch({}))
        return batch.select([n for n in batch.schema.names if columns is None or n in columns])

    def examples(self, names: Collection[str]) -> dict[str, pa.Array]:
        found: dict[str, pa.Array] = {}
        with contextlib.closing(self._parsed()) as parsed:
            for batch, _ in parsed:
                shown = examples_in(batch, names).items()
                found = {name: v for name, v in shown if not only_placeholders(v)} | found
                if len(found) == len(names):
                    break
        return found

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        first: dict[str, pa.DataType] | None = None
        # A field that a line leaves out is null there. One that no line has is an absent column.
        known: set[str] = set()
        numeric: set[str] = set()
        n_rows = 0
        with contextlib.closing(self._parsed(split.place or 0)) as parsed:
            for batch, lines in parsed:
                n_rows += len(batch)
                kinds = dict(zip(batch.schema.names, batch.schema.types, strict=True))
                if first is None:
                    first = kinds
                    # The lines that were read before have shown that the columns exist.
                    known = self._later_fields(columns or (), kinds, is_sure=bool(split.place))
                used = [name for name in kinds if columns is None or name in columns]
                known.update(used)
                if columns is not None:
                    self._check_numbers(batch, lines, numeric)
                    numeric.update(name for name in used if _is_number(kinds[name]))
                batch = batch.select([n for n in kinds if n in known or kinds[n] != first.get(n)])
                for name in sorted(known - kinds.keys()):
                    batch = batch.append_column(name, pa.nulls(len(batch)))
                for start in range(0, len(batch), batch_rows):
                    yield batch.slice(start, batch_rows)
        if n_rows == 1 and not split.place and first and _is_whole_table(first):
            warn(
                f"{self.label} was read as one row, but it looks like a whole table in one JSON "
                'object. Write it with an object for each row, as to_json(orient="records") does.'
            )

    def _later_fields(
        self, columns: Collection[str], kinds: dict[str, pa.DataType], *, is_sure: bool
    ) -> set[str]:
        nested = tuple(f"{name}." for name, kind in kinds.items() if pa.types.is_struct(kind))
        owners = {name.partition(".")[0] for name in kinds}
        unseen = {n for n in columns if not (n in kinds or n in owners or n.startswith(nested))}
        found = set(unseen) if is_sure else set()
        with contextlib.closing(self._parsed()) as parsed:
            while found != unseen and (each := next(parsed, None)):
                found |= unseen.intersection(each[0].schema.names)
        return found

    def _check_numbers(self, batch: pa.RecordBatch, lines: np.ndarray, names: set[str]) -> None:
        for name, column in zip(batch.schema.names, batch.columns, strict=True):
            if name in names and not (_is_number(column.type) or is_untyped(column.type)):
                if (row := first_non_number(column)) is None:
                    continue  # Numbers in strings are read later, like any column of text.
                value = repr(column[row].as_py())[:40]
                problem = f"{name!r} is {value}, and earlier lines have numbers there"
                raise self._fault(lines[row], f"{problem} (write a missing value as null)")

    def _fault(self, line: int, problem: str) -> DataError:
        return DataError(f"{self._where}, line {line:,}: {problem}. Repair or remove the line.")

    def _parsed(self, start: int = 0) -> Generator[tuple[pa.RecordBatch, np.ndarray], None, None]:
        """Batches, with the number of each row's line."""
        self._where, line = self.line_at(start)
        with self.opened_at(start) as stream, decompressed(stream, self.label) as plain:
            for block in _blocks(plain):
                if not block.endswith(b"\n"):
                    raise self._fault(line, f"it is longer than {_LONGEST_LINE >> 20} MB")
                ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
                starts = np.append(0, ends[:-1])
                filled = self._object_lines(block, starts, ends, line)
                if len(filled):
                    yield from self._split(block, starts[filled], ends[filled], line + filled)
                line += len(ends)

    def _object_lines(
        self, block: bytes, starts: np.ndarray, ends: np.ndarray, line: int
    ) -> np.ndarray:
        """Which lines are not blank. Any that could crash the parser is refused."""
        filled = np.frombuffer(block, np.uint8)[starts] == ord("{")
        for at in np.flatnonzero(~filled & (ends - starts > 1)):
            text = block[starts[at] : ends[at]].strip(b" \t\n")
            filled[at] = bool(text)
            if text and not text.startswith(b"{"):
                raise DataError(
                    f"{self._where}, line {line + at:,}: it is not a JSON object. JSON Lines has "
                    "one whole {...} on each line. Repair the line, or convert the file."
                )
        for at in np.flatnonzero(ends - starts > MOST_DEPTH):
            if is_too_deep(block[starts[at] : ends[at]]):
                raise self._fault(line + int(at), f"it is nested more than {MOST_DEPTH:,} deep")
        # A value left open could nest on through the lines after it.
        for at in np.flatnonzero(filled & (np.frombuffer(block, np.uint8)[ends - 2] != ord("}"))):
            if not block[starts[at] : ends[at]].rstrip(b" \t\n").endswith(b"}"):
                raise self._fault(line + int(at), "it is not one whole JSON object")
        return np.flatnonzero(filled)

    def _split(
        self, block: bytes, starts: np.ndarray, ends: np.ndarray, lines: np.ndarray
    ) -> Iterator[tuple[pa.RecordBatch, np.ndarray]]:
        """Halve what does not parse, until each part has one type a field, or a line is bad."""
        try:
            batch = parse_objects(block[starts[0] : ends[-1]])
            problem = None if len(batch) == len(lines) else "it holds more than one value"
        except UnicodeDecodeError:
            problem = "it is not UTF-8, the encoding of JSON"
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            problem = str(error).rsplit(" in row ", 1)[0].rstrip(".")[:200]
        if problem is None:
            yield batch, lines
        elif len(lines) == 1:
            raise self._fault(lines[0], problem)
        else:
            for half in (slice(len(lines) // 2), slice(len(lines) // 2, None)):
                yield from self._split(block, starts[half], ends[half], lines[half])


def _is_whole_table(kinds: dict[str, pa.DataType]) -> bool:
    """As pandas writes one: objects that all have the same keys, or rows under "data"."""
    if "data" in kinds and pa.types.is_list(kinds["data"]):
        return pa.types.is_nested(kinds["data"].value_type)
    keys = {tuple(kind.names) if pa.types.is_struct(kind) else () for kind in kinds.values()}
    return len(keys) == 1 and len(keys.pop()) > 1


def _is_number(kind: pa.DataType) -> bool:
    return kind in (pa.int64(), pa.float64(), pa.bool_())


def utf8_chunks(stream: BinaryIO, first_bytes: int, later_bytes: int) -> Iterator[bytes]:
    """JSON text in UTF-8, without its byte-order mark, which may also say that it is UTF-16."""
    chunk, decode = stream.read(first_bytes), None
    if chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        decode = codecs.getincrementaldecoder("utf-16")().decode
    chunk = chunk.removeprefix(codecs.BOM_UTF8)
    while chunk:
        yield decode(chunk).encode() if decode else chunk
        chunk = stream.read(later_bytes)


def _blocks(stream: BinaryIO) -> Iterator[bytes]:
    """Whole lines in UTF-8, each ended by a line feed. A line that is too long is left open."""
    rest = b""
    for chunk in utf8_chunks(stream, _HEAD_BYTES, _BLOCK_BYTES):
        text = rest + chunk
        # A carriage return at the very end may yet be followed by its line feed.
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        if cut:
            yield with_line_feeds(text[:cut])
        elif len(text) > _LONGEST_LINE:
            yield text
        rest = text[cut:]
    if rest:
        yield with_line_feeds(rest + b"\n")
