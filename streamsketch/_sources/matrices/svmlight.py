"""The svmlight (LIBSVM) format: a label, then index:value pairs, on each line."""

import codecs
import contextlib
import re
from collections.abc import Collection, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch._base.config import MOST_COLUMNS
from streamsketch._base.errors import DataError, warn
from streamsketch._base.types import Array
from streamsketch._linalg.sparse import checked_csr, scipy_sparse
from streamsketch._sources.compression import ENDINGS, decompressed
from streamsketch._sources.file import Batches, Columns, InputSplit
from streamsketch._sources.matrices.base import Header, MatrixFile, numbered, wanted
from streamsketch._sources.matrix import Matrix
from streamsketch._sources.text.decoding import with_line_feeds

_BLOCK_BYTES = 2**22
_LONGEST_LINE = 2**28
_NUMBER = rb"[-+]?(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+|(?i:nan|inf(?:inity)?))"
# A row with several labels separates them by commas, and may have none.
_ROW = re.compile(
    rb"[ \t]*+(%b(?:,%b)*+(?!\S))?+[ \t]*+(?:qid:(\d{1,18}+)(?!\S))?+"
    rb"((?:[ \t]*+\d++:%b(?!\S))*+)\s*" % (_NUMBER, _NUMBER, _NUMBER)
)


def is_svmlight(start: bytes) -> bool:
    """Whether the first bytes of a text are such rows. The last word may be cut short."""
    lines = with_line_feeds(re.sub(rb"(?<=\s)\S+\Z", b"", start)).split(b"\n")
    rows = [_ROW.fullmatch(line.partition(b"#")[0]) for line in lines]
    return all(rows) and any(row and row[1] and row[3] for row in rows)


class _Rows(NamedTuple):
    starts: Array
    indices: Array
    values: Array
    labels: list[bytes | None]
    queries: list[bytes | None]


class _Survey(NamedTuple):
    n_rows: int
    # From 0 if any row has that index, and otherwise from 1.
    indices: range
    has_queries: bool
    has_one_label: bool


class _Family:
    """Files that are read together. Any of them may lack the last columns."""

    def __init__(self, files: list["SvmlightFile"]) -> None:
        self._files = files
        self.known: range | None = None

    def indices(self) -> range:
        if self.known is None:
            self.known = _covering([file.survey().indices for file in self._files])
        return self.known

    def __getstate__(self) -> dict[str, Any]:
        return {"_files": [], "known": self.known}


def _covering(ranges: list[range]) -> range:
    return range(min([1, *(r.start for r in ranges)]), max([1, *(r.stop for r in ranges)]))


class SvmlightFile(MatrixFile):
    """A column is named for its index as written, so no file is ever shifted against another."""

    suffixes = tuple(name + end for name in (".svm", ".svmlight", ".libsvm") for end in ENDINGS)
    _family: _Family | None = None
    _survey: _Survey | None = None

    @staticmethod
    def align(files: list["SvmlightFile"]) -> None:
        family = _Family(files)
        for file in files:
            file._family = family

    def survey(self) -> _Survey:
        """The file has no header, so this takes a read of its own."""
        if self._survey is None:
            count, seen, has_queries, has_one_label = 0, range(1, 1), False, True
            for rows in self._parsed():
                count += len(rows.labels)
                has_queries |= any(rows.queries)
                has_one_label &= all(label and b"," not in label for label in rows.labels)
                if len(found := rows.indices):
                    seen = _covering([seen, range(found.min(), found.max() + 1)])
            self.check_shape((count, max(1, len(seen))))
            self._survey = _Survey(count, seen, has_queries, has_one_label)
        return self._survey

    def _indices(self) -> range:
        shared = self._family.known if self._family else None
        return _covering([self.survey().indices, range(1, 1) if shared is None else shared])

    def _read_header(self) -> Header:
        survey, indices = self.survey(), self._indices()
        fields = [("label", pa.float64() if survey.has_one_label else pa.list_(pa.string()))]
        fields += [("qid", pa.int64())] * survey.has_queries
        return Header(survey.n_rows, numbered(indices.stop, indices.start), pa.schema(fields))

    def outline(self) -> pa.RecordBatch:
        if self._family:
            self._family.indices()
        return super().outline()

    def _first_annotations(self, names: Collection[str]) -> dict[str, pa.Array]:
        with contextlib.closing(self._parsed()) as parsed:
            return next((self._annotations(rows, names) for rows in parsed), {})

    def _annotations(self, rows: _Rows, columns: Columns) -> dict[str, pa.Array]:
        labels: Any = [label.decode().split(",") if label else [] for label in rows.labels]
        if self.survey().has_one_label:
            found = {"label": pa.array([float(label) for (label,) in labels], pa.float64())}
        else:
            found = {"label": pa.array(labels, pa.list_(pa.string()))}
        if self.survey().has_queries:
            found["qid"] = pa.array([query and int(query) for query in rows.queries], pa.int64())
        return {name: found[name] for name in wanted(found, columns)}

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        # A column that this file never mentions is zero in it.
        asked = [int(n[1:]) for n in columns or () if re.fullmatch(r"x\d{1,7}", n)]
        span = _covering([self._indices(), range(min(asked, default=1), max(asked, default=0) + 1)])
        names = numbered(span.stop, span.start)
        if len(asked) > 1 and sorted(asked) == [index - 1 for index in self.survey().indices]:
            warn(
                f"{self.label} has the indices 1 to {len(asked):,}, and the columns in use are x0 "
                f"to x{len(asked) - 1}. Index 1 is read as x1. If it stands for x0, write the file "
                "again with indices from 0."
            )
        for rows in self._parsed():
            parts = rows.values, rows.indices - span.start, rows.starts
            values = checked_csr(scipy_sparse().csr_array(parts, (len(rows.labels), len(span))))
            batch = Matrix(values, names).annotated(self._annotations(rows, columns))
            for start in range(0, len(batch), batch_rows):
                yield batch.slice(start, batch_rows)

    def _parsed(self) -> Generator[_Rows, None, None]:
        number = 1
        with self.opened() as stream, decompressed(stream, self.label) as plain:
            for lines in self._lines(plain):
                if (rows := self._rows(lines, number)).labels:
                    yield rows
                number += len(lines)

    def _lines(self, stream: Any) -> Iterator[list[bytes]]:
        rest, chunk = b"", stream.read(_BLOCK_BYTES).removeprefix(codecs.BOM_UTF8)
        while chunk:
            text = rest + chunk
            cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
            yield text[:cut].splitlines()
            if len(rest := text[cut:]) > _LONGEST_LINE:
                raise DataError(f"{self.label} has a line of over 256 MB. Repair or remove it.")
            chunk = stream.read(_BLOCK_BYTES)
        yield rest.splitlines()

    def _rows(self, lines: list[bytes], first: int) -> _Rows:
        rows, numbers = [], []
        is_multilabel = b" " in lines and any(re.match(rb"[^\s#]*,| \d+:", each) for each in lines)
        for number, line in enumerate(lines, first):
            text = line.partition(b"#")[0]
            # scikit-learn writes one space for a row that has neither labels nor entries.
            if text.strip() or (is_multilabel and line == b" "):
                if not (row := _ROW.fullmatch(text)):
                    raise self._fault(number, "it is not a label followed by index:value pairs")
                rows.append(row.groups())
                numbers.append(number)
        labels, queries, pairs = ([row[at] for row in rows] for at in range(3))
        starts = np.cumsum([0, *(each.count(b":") for each in pairs)])
        words = b" ".join(pairs).replace(b":", b" ").split()
        indices, values = np.fromiter(map(float, words), float, len(words)).reshape(-1, 2).T
        falls = np.append(False, indices[1:] <= indices[:-1])[: len(indices)]
        falls[starts[starts < len(falls)]] = False
        for bad, problem in (
            (indices >= MOST_COLUMNS, f"it has an index of {MOST_COLUMNS:,} or more"),
            (falls, "its indices do not rise"),
        ):
            if bad.any():
                raise self._fault(
                    numbers[np.searchsorted(starts, bad.argmax(), "right") - 1], problem
                )
        return _Rows(starts, indices.astype(np.int64), values.copy(), labels, queries)

    def _fault(self, line: int, problem: str) -> DataError:
        return DataError(f"{self.label}, line {line:,}: {problem}. Repair or remove the line.")
