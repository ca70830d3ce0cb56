"""Working out a file's dialect and columns from its first lines."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from streamsketch._base.errors import DataError, suggestion
from streamsketch._sources.text.header import JUDGED_COLUMNS, find_header, usual_width
from streamsketch._sources.text.records import MOST_RECORD_BYTES, Record, records
from streamsketch._sources.text.spelling import NA_VALUES, amount_of, decimal_of, is_number, kind_of
from streamsketch._sources.text.stated import Stated, is_delimiter

_SAMPLE_BYTES, _SAMPLE_LINES = 2**17, 32
_LAYOUT_ROWS = 200
_OPEN_KINDS = (pa.null().id, pa.string().id)
_REAL = pa.float64().id
_DELIMITERS = "\t;,|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*(\n|$)', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    stated: Stated
    delimiter: str
    decimal: str | None  # None until a number shows it.
    first_line: int  # Of the data.
    names: list[str]
    kinds: list[pa.DataType]
    # Columns whose first rows are blank or repeat a word, and may yet turn out to be numbers.
    doubtful: list[int]

    na_values: frozenset[str]  # The usual spellings of a missing value, and the stated ones.


def sample_of(chunks: Iterator[bytes], stated: Stated) -> tuple[bytes, bool]:
    """The first of the text, and whether that is all."""
    held, size, lines = [], 0, -(stated.skip_rows or 0)
    for chunk in chunks:
        held.append(chunk)
        size, lines = size + len(chunk), lines + len(re.findall(rb"[^\n]\n", chunk))
        if size >= _SAMPLE_BYTES and (lines >= _SAMPLE_LINES or size > MOST_RECORD_BYTES):
            return b"".join(held), False
    return b"".join(held), True


def sniff(sample: bytes, is_all: bool, stated: Stated, label: str) -> tuple[Dialect, list[Record]]:
    """The dialect, and the sample's well-formed rows of data."""
    text, delimiter, skip = sample.decode(), stated.delimiter, stated.skip_rows or 0
    if (declared := _DECLARED.match(text)) and is_delimiter(declared[1]):
        delimiter, skip = delimiter or declared[1], max(skip, 1)
    text = "".join(text.split("\n", min(skip, len(text)))[skip:]).rstrip("\x1a")
    delimiter = delimiter or _delimiter(text)
    rows = list(records(text, delimiter, skip + 1))
    after = rows.pop().line if rows and not is_all else skip + text.count("\n") + 2
    na_values = NA_VALUES.union(stated.na_values)
    if not rows:
        if is_all:
            return Dialect(stated, delimiter, stated.decimal, after, [], [], [], na_values), []
        raise DataError(
            f"{label} has no complete row in its first {len(sample):,} bytes. Check that it is "
            "CSV, and that its quotes are closed."
        )
    names, start = find_header(rows[:_LAYOUT_ROWS], stated, na_values, label)
    if any("\n" in field for row in rows[:start] for field in row.fields):
        _check_quotes(rows[:start], delimiter, label)
    for name in stated.text_columns:
        if name not in names:
            raise DataError(
                f"{label} has no column {name!r}, named in text_columns. {suggestion(name, names)}"
            )
    body = [row for row in rows[start:] if len(row.fields) == len(names)]
    columns = list(zip(*(row.fields for row in body), strict=True)) or [()] * len(names)
    kinds, doubtful = [], []
    for at, (name, values) in enumerate(zip(names, columns, strict=True)):
        kinds.append(pa.string() if name in stated.text_columns else kind_of(values, na_values))
        is_open = kinds[-1].id in _OPEN_KINDS and len(set(values) - na_values) <= 1
        if is_open and not is_all and name not in stated.text_columns:
            doubtful.append(at)
    fractional = (v for v, kind in zip(columns, kinds, strict=True) if kind.id == _REAL)
    decimal = stated.decimal or decimal_of([*itertools.chain(*fractional)], delimiter)
    first_line = rows[start].line if start < len(rows) else after
    return Dialect(stated, delimiter, decimal, first_line, names, kinds, doubtful, na_values), body


def _check_quotes(heading: list[Record], delimiter: str, label: str) -> None:
    """A quote left open in the heading takes rows in with it."""
    for row in heading:
        later = (line for field in row.fields for line in field.split("\n")[1:])
        if any(any(map(is_number, line.split(delimiter))) and delimiter in line for line in later):
            raise DataError(
                f"{label}, line {row.line:,}: a quote runs on into the rows below. Close it."
            )


def _delimiter(text: str) -> str:
    """The one that sets free the most digits, and failing that cuts the most rows alike."""

    def merit(delimiter: str) -> tuple[bool, int, int]:
        rows = list(itertools.islice(records(text, delimiter), _LAYOUT_ROWS))
        if not rows or (width := usual_width(rows)) == 1:
            return False, 0, delimiter == ","
        alike = [row.fields for row in rows if len(row.fields) == width]
        judged = (field for fields in alike for field in fields[:JUDGED_COLUMNS])
        digits = sum(len(field) for field in judged if is_number(field) or amount_of(field))
        return 3 * len(alike) >= len(rows) or digits > 0, digits, len(alike)

    present = [delimiter for delimiter in _DELIMITERS if delimiter in text]
    return max(present, key=merit) if len(present) > 1 else "".join(present) or ","
