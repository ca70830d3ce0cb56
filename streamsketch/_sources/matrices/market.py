"""Matrix Market files. Their entries come in any order, so each file is loaded whole."""

import codecs
import io
import re
from typing import Any, NamedTuple

import numpy as np

from streamsketch._linalg.sparse import checked_csr
from streamsketch._sources.compression import ENDINGS, decompressed
from streamsketch._sources.file import Batches, Columns, InputSplit
from streamsketch._sources.matrices.base import Header, MatrixFile, numbered
from streamsketch._sources.matrix import Matrix
from streamsketch._sources.text.decoding import with_line_feeds

_HEADER_BYTES = 2**20
_BLOCK_BYTES = 2**22
_HEADER = re.compile(
    rb"\s*%%?MatrixMarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+(\w+)[ \t]+([\w-]+)[ \t]*\n"
    rb"(?:[ \t]*(?:%.*)?\n)*+[ \t]*(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t]*(?:\n|\Z)",
    re.IGNORECASE,
)
_WHOLE = rb"[-+]?\d++"
_REAL = rb"[-+]?(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+|(?i:nan|inf(?:inity)?))"


class _Stated(NamedTuple):
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    count: int  # type: ignore[assignment]
    # The header's own length.
    length: int


class MatrixMarketFile(MatrixFile):
    suffixes = tuple(name + end for name in (".mtx", ".mm") for end in ENDINGS)
    signatures = (b"%%MatrixMarket",)

    def _read_header(self) -> Header:
        with self.opened() as stream, decompressed(stream, self.label) as plain, self.parsing():
            n_rows, width = self._stated(_plain(plain.read(_HEADER_BYTES))).shape
        return Header(n_rows, numbered(width))

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        with self.parsing():
            whole = self._load()
        names = numbered(whole.shape[1])
        for start in range(0, whole.shape[0], batch_rows):
            yield Matrix(whole[start : start + batch_rows], names)

    def _stated(self, text: bytes) -> _Stated:
        if not (match := _HEADER.match(text)):
            raise ValueError("it does not start with a Matrix Market banner and a line of sizes")
        layout, field, symmetry = (word.decode().lower() for word in match.groups()[:3])
        shape = self.check_shape(match.groups()[3:5], complex if field == "complex" else float)
        if (layout == "array") != (match[6] is None):
            raise ValueError(f"its line of sizes does not fit the layout {layout!r}")
        if symmetry != "general" and shape[0] != shape[1]:
            raise ValueError(f"it is {symmetry}, but not square")
        count = shape[0] * shape[1] if match[6] is None else int(match[6])
        self.check_entries(count if symmetry == "general" else 2 * count)
        if layout == "array" and symmetry != "general":
            count = (count + (-1 if symmetry == "skew-symmetric" else 1) * shape[0]) // 2
        return _Stated(layout, field, symmetry, shape, count, match.end())

    def _load(self) -> Any:
        import scipy.io

        with self.opened() as stream, decompressed(stream, self.label) as plain:
            blocks = []
            while block := plain.read(_BLOCK_BYTES):
                blocks.append(block)
                self.check_room("a long text", 3 * _BLOCK_BYTES * len(blocks))
        text = _plain(b"".join([*blocks, b"\n"]))
        del blocks
        stated = self._stated(text)
        _check_entries(text, stated)
        if not stated.count and stated.layout == "array":
            return np.zeros(stated.shape)
        found = scipy.io.mmread(io.BytesIO(text.replace(b"+", b"")), spmatrix=False)
        if isinstance(found, np.ndarray):
            return found
        if stated.symmetry != "general":
            # SciPy mirrors each entry, so a file that has both triangles would be doubled.
            places = found.coords[0].astype(np.int64) * stated.shape[1] + found.coords[1]
            if len(np.unique(places)) < len(places):
                raise ValueError(f"it is {stated.symmetry}, but has an entry or its mirror twice")
        return checked_csr(found)


def _plain(text: bytes) -> bytes:
    return with_line_feeds(text.removeprefix(codecs.BOM_UTF8))


def _check_entries(text: bytes, stated: _Stated) -> None:
    """SciPy reads the start of a number and drops the rest, so that 1,5 would become 1."""
    fields = [rb"\d++"] * 2 if stated.layout == "coordinate" else []
    if stated.field != "pattern":
        fields.append(_WHOLE if "integer" in stated.field else _REAL)
    lines = re.compile(rb"(?:\s*+" + rb"[ \t]++".join(fields) + rb"[ \t]*+\n)*+\s*+")
    match = lines.match(text, stated.length)
    if (end := match.end() if match else stated.length) < len(text):
        line, shown = text.count(b"\n", 0, end) + 1, text[end : end + 60].partition(b"\n")[0]
        raise ValueError(
            f"line {line:,} is {shown.decode(errors='replace')!r}, which is no entry of a "
            f"{stated.layout} {stated.field} matrix"
        )
    if stated.layout == "array":  # SciPy fills a short triangle with zeros.
        count = sum(1 for _ in re.compile(rb"\S+").finditer(text, stated.length))
        if count != stated.count:
            raise ValueError(f"it has {count:,} entries, and its header says {stated.count:,}")
    elif stated.count > len(text):
        raise ValueError(f"it is too short for the {stated.count:,} entries in its header")
