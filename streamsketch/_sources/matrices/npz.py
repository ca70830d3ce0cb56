"""The .npz files of `scipy.sparse.save_npz`, and those of NumPy that hold one array."""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch._base.errors import DataError, listing
from streamsketch._base.types import Array
from streamsketch._linalg.sparse import checked_csr, scipy_sparse
from streamsketch._sources.file import Batches, Columns, InputSplit
from streamsketch._sources.matrices.arrays import Compressed, dense_rows
from streamsketch._sources.matrices.base import Header, MatrixFile, numbered
from streamsketch._sources.matrix import Matrix

_ERRORS = (zipfile.BadZipFile, zlib.error, SyntaxError, tokenize.TokenError)


class _Member:
    """An array in the archive. Slicing it reads just those rows, and never a pickle."""

    def __init__(self, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        formats, self._stream = np.lib.format, archive.open(info)
        is_first = formats.read_magic(self._stream)[0] == 1
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        self.shape, self.by_column, self.dtype = read(self._stream)
        self._start, self.size = self._stream.tell(), math.prod(self.shape)
        if self.dtype.hasobject:
            raise ValueError(f"{info.filename} holds pickled objects, which are never loaded")
        if self._start + self.size * self.dtype.itemsize != info.file_size:
            raise ValueError(f"{info.filename} has not the size that its shape {self.shape} takes")

    def __getitem__(self, rows: slice) -> Array:
        unit = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._stream.seek(self._start + rows.start * unit)
        count = rows.stop - rows.start
        data = bytearray(self._stream.read(count * unit))
        return np.frombuffer(data, self.dtype).reshape(count, *self.shape[1:])

    def whole(self) -> Array:
        flat = self[0 : self.shape[0]] if self.shape else self._stream.read(64)
        order: Any = "F" if self.by_column else "C"
        return np.frombuffer(flat, self.dtype).reshape(self.shape, order=order)


class NpzFile(MatrixFile):
    suffixes = (".npz",)

    def _read_header(self) -> Header:
        with self._members() as members:
            n_rows, width = self._shape(members)
        return Header(n_rows, numbered(width))

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        with self._members() as members:
            shape = self._shape(members)
            names = numbered(shape[1])
            for values in self._rows(members, shape, batch_rows):
                yield Matrix(values, names)

    @contextlib.contextmanager
    def _members(self) -> Iterator[dict[str, _Member]]:
        with self.opened() as stream, self.parsing(*_ERRORS), zipfile.ZipFile(stream) as archive:
            infos = archive.infolist()
            yield {info.filename.removesuffix(".npy"): _Member(archive, info) for info in infos}

    def _shape(self, members: dict[str, _Member]) -> tuple[int, int]:
        if {"format", "shape", "data"} <= members.keys():
            if members["shape"].size > 64 or members["format"].size != 1:
                raise ValueError("its shape or its format is damaged")
            shape, dtype = tuple(members["shape"].whole()), members["data"].dtype
        elif len(members) == 1:
            (only,) = members.values()
            shape, dtype = only.shape, only.dtype
        else:
            raise DataError(
                f"{self.label} holds {listing(list(members)) or 'no arrays'}, and not one array or "
                "one SciPy matrix. Pass the one that you want, as in numpy.load(path)[name]."
            )
        return self.check_shape((*shape, 1) if len(shape) == 1 else shape, dtype)

    def _rows(
        self, members: dict[str, _Member], shape: tuple[int, int], step: int
    ) -> Iterator[Any]:
        rows = range(shape[0])
        if len(members) == 1:
            (only,) = members.values()
            if only.by_column:
                self.check_room(f"{only.size:,} entries", 2 * only.size * only.dtype.itemsize)
            yield from dense_rows(only.whole() if only.by_column else only, shape[1], rows, step)
            return
        kind = members["format"].whole().item()
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind in ("csr", "csc") and members["shape"].size == 2:
            data, indices, indptr = (members[name] for name in ("data", "indices", "indptr"))
            yield from Compressed(data, indices, indptr, shape, kind == "csc").rows(rows, step)
            return
        self.check_entries(max(member.size for member in members.values()))
        with self.opened() as stream:
            loaded = scipy_sparse().load_npz(stream)
        try:
            whole = checked_csr(loaded.reshape(shape) if loaded.ndim == 1 else loaded)
        except DataError as error:
            raise DataError(f"{self.label}: {error}") from None
        for start in rows[::step]:
            yield whole[start : start + step]
