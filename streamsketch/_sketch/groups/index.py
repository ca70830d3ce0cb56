"""Numbering keys in the order of their arrival.

An index never changes. It is a few sorted runs of falling length, as in a log-structured merge
tree, so one with a few more keys shares nearly all of its memory with the one before.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import to_numpy
from streamsketch._columns.encodings import Place
from streamsketch._columns.hashed import hashes
from streamsketch._columns.keys import TEXT, Keys, alike, compute, fitting, flags, plain_keys, taken
from streamsketch._sources.batches import ARROW_ERRORS

Columns = tuple[pa.Array, ...]
# Odd, so that multiplying by it loses nothing: 2⁶⁴ over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# Arrow's usual text has 32-bit offsets.
_MOST_TEXT_BYTES = 2**31 - 1


def _hashed(columns: Columns) -> Array:
    """Keys that share a hash are told apart by their values, so it need not be strong."""
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        if pa.types.is_null(column.type):
            words = np.zeros(len(column), np.uint64)
        elif column.type == TEXT:
            words = hashes(column)
        else:
            column = column.cast(pa.int32()) if column.type == pa.date32() else column
            column = column.cast(pa.int64(), safe=False)
            words = to_numpy(column.fill_null(0))
        words = words.view(np.uint64)
        total = total * _MIXER + (words * flags(column.is_valid()) if column.null_count else words)
    return total


def _equal(ours: Columns, theirs: Columns) -> Array:
    """Row by row. Null equals null."""
    same = np.ones(len(ours[0]), bool)
    for mine, other in zip(ours, theirs, strict=True):
        if not mine.equals(other):
            both_null = flags(mine.is_null()) & flags(other.is_null())
            same &= flags(compute().equal(mine, other).fill_null(False)) | both_null
    return same


@dataclass(frozen=True, eq=False)
class _Run:
    """The keys that have the codes from `start` on."""

    start: int
    columns: Columns
    # In rising order, and the row of each.
    hashes: Array
    rows: Array

    @classmethod
    def of(cls, start: int, columns: Columns) -> "_Run":
        found = _hashed(columns)
        rows = np.argsort(found)
        return cls(start, columns, found[rows], rows)

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, wanted: "_Run", codes: Array) -> None:
        """Write the code of each wanted key that is here."""
        open_ = np.flatnonzero(codes[wanted.rows] < 0)
        at = np.searchsorted(self.hashes, wanted.hashes[open_])
        while len(open_):
            hit = (at < len(self)) & (self.hashes.take(at, mode="clip") == wanted.hashes[open_])
            open_, at = open_[hit], at[hit]
            ours, theirs = self.rows[at], wanted.rows[open_]
            same = _equal(taken(self.columns, ours), taken(wanted.columns, theirs))
            codes[theirs[same]] = self.start + ours[same]
            open_, at = open_[~same], at[~same] + 1


def _joined(runs: Sequence[_Run]) -> Columns:
    pieces = zip(*(run.columns for run in runs), strict=True)
    return tuple(each[0] if len(each) == 1 else pa.concat_arrays(each) for each in pieces)


@dataclass(frozen=True, eq=False)
class KeyIndex:
    runs: tuple[_Run, ...] = ()

    @classmethod
    def of(cls, columns: Columns) -> "KeyIndex":
        """Of keys that are distinct."""
        return cls((_Run.of(0, columns),) if len(columns[0]) else ())

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    @property
    def nbytes(self) -> int:
        return sum(16 * len(run) + sum(c.nbytes for c in run.columns) for run in self.runs)

    def has_nulls(self) -> list[bool]:
        """For each column of the keys."""
        pieces = zip(*(run.columns for run in self.runs), strict=True)
        return [any(piece.null_count for piece in each) for each in pieces]

    def columns(self) -> Columns:
        """All the keys, by code. There must be some."""
        return _joined(self.runs)

    def table(self, names: Sequence[str]) -> pa.Table:
        columns = self.columns() if self.runs else [pa.nulls(0) for _ in names]
        usual = [
            c.cast(pa.string()) if c.type == TEXT and c.nbytes < _MOST_TEXT_BYTES else c
            for c in columns
        ]
        return pa.table(usual, list(names))

    def key(self, code: int) -> tuple[Any, ...]:
        run = next(run for run in reversed(self.runs) if run.start <= code)
        return tuple(column[code - run.start].as_py() for column in run.columns)

    def find(self, columns: Columns) -> Array:
        """The code of each key, or -1. The types must be ours."""
        codes, wanted = np.full(len(columns[0]), -1), _Run.of(0, columns)
        for run in self.runs:
            run.find(wanted, codes)
        return codes

    def code_of(self, key: Sequence[Any]) -> int | None:
        """For one key of Python values, in any types that match ours."""
        if not self.runs or len(key) != len(held := self.runs[0].columns):
            return None
        columns = []
        for value, ours in zip(key, held, strict=True):
            try:
                column = plain_keys(_single(value), Place("key"))
            except (DataError, *ARROW_ERRORS):
                return None
            kinds = {column.type, ours.type}
            # Neither True nor a date is found under a number.
            if len(kinds - {TEXT, pa.null()}) == 2 and kinds != {pa.int64(), pa.uint64()}:
                return None
            if (column := fitting(column, ours)) is None:
                return None
            columns.append(column)
        return None if (code := int(self.find(tuple(columns))[0])) < 0 else code

    def including(self, columns: Columns, names: Sequence[str]) -> tuple["KeyIndex", Array]:
        """An index that has these distinct keys too, and their codes."""
        if not self.runs or not len(columns[0]):
            return self if self.runs else KeyIndex.of(columns), np.arange(len(columns[0]))
        index, typed = self._matching(columns, names)
        if any(
            old.type == TEXT and new.type == pa.bool_()
            for old, new in zip(columns, typed, strict=True)
        ):
            # Two spellings of True have become one key.
            keys = Keys.read(pa.record_batch(list(typed), list(names)), names, "zero", "", 0)
            index, codes = index.including(keys.columns, names)
            return index, codes[keys.codes]
        codes = index.find(typed)
        if not len(new := np.flatnonzero(codes < 0)):
            return index, codes
        codes[new] = len(index) + np.arange(len(new))
        runs = [*index.runs, _Run.of(len(index), taken(typed, new))]
        while len(runs) > 1 and len(runs[-2]) <= 2 * len(runs[-1]):
            runs[-2:] = [_Run.of(runs[-2].start, _joined(runs[-2:]))]
        return KeyIndex(tuple(runs)), codes

    def _matching(self, columns: Columns, names: Sequence[str]) -> tuple["KeyIndex", Columns]:
        """This index and the keys, in the same types."""
        held = self.runs[0].columns
        pairs = [alike(*each) for each in zip(held, columns, names, strict=True)]
        if all(ours.type == old.type for (ours, _), old in zip(pairs, held, strict=True)):
            return self, tuple(theirs for _, theirs in pairs)
        pairs = [alike(*each) for each in zip(self.columns(), columns, names, strict=True)]
        ours, theirs = zip(*pairs, strict=True)
        return KeyIndex.of(ours), theirs


def _single(value: Any) -> pa.Array:
    if isinstance(value, np.generic):
        return pa.array(np.atleast_1d(value))
    if isinstance(value, pa.Scalar):
        return pa.repeat(value, 1)
    return pa.array([value], pa.uint64() if isinstance(value, int) and value >= 2**63 else None)
