"""The exact summaries of many narrow groups, in shared arrays."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamsketch._base.threads import share_out, spans, useful_workers
from streamsketch._base.types import Array, Span
from streamsketch._columns.missing import flagged_rows
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.kernels import grouped
from streamsketch._sketch.groups import records
from streamsketch._sketch.groups.pages import Change, Pages
from streamsketch._sketch.groups.records import GroupChunk
from streamsketch._sketch.methods.reads import NonFiniteBlock
from streamsketch.parts._spec import SketchSpec
from streamsketch.parts._summary import Summary

__all__ = ["MOST_WIDTH", "GroupArrays", "GroupChunk"]

# Beyond this, a group's factor is large beside the Python objects of a sketch of its own.
MOST_WIDTH = 64
# Rows are sorted this many numbers at a time: enough for long runs, in little memory.
_BLOCK_NUMBERS = 2**22
# Threads take rows in pieces of about this many.
_PIECE_ROWS = 2**14


class GroupArrays:
    """The moments and factor of groups that are numbered from 0. A group may have no rows."""

    def __init__(self, width: int) -> None:
        self.width, self._pages = width, Pages(records.record_size(width))
        # From the first removal on, a row for each group, as `GroupChunk.of_records` takes it.
        self._errors: Pages | None = None

    @staticmethod
    def bytes_per_group(width: int) -> int:
        return 8 * records.record_size(width)

    def __len__(self) -> int:
        return self._pages.n_rows

    @property
    def nbytes(self) -> int:
        errors = 0 if self._errors is None else 8 * self._errors.row_size
        return len(self) * (self.bytes_per_group(self.width) + errors)

    def fork(self) -> Self:
        """A copy that shares the arrays. Changes to either leave the other alone."""
        fork = type(self)(self.width)
        fork._pages = self._pages.fork()
        fork._errors = None if self._errors is None else self._errors.fork()
        return fork

    def grow(self, n_groups: int) -> None:
        """Add groups without rows, until there are `n_groups`."""
        self._pages.grow(n_groups)
        if self._errors is not None:
            self._errors.grow(n_groups)

    def _own_errors(self) -> Pages:
        if self._errors is None:
            self._errors = Pages(self.width + 2)
            self._errors.page_rows = self._pages.page_rows
            self._errors.grow(len(self))
        return self._errors

    def _gathered(self, codes: Array) -> tuple[Array, Array | None]:
        """The records and errors of some groups, whose codes rise."""

        def rows_of(pages: Pages) -> Array:
            reached = self._by_page(codes)
            return np.vstack([pages[page][codes[a:b] - first] for page, first, a, b in reached])

        return rows_of(self._pages), None if self._errors is None else rows_of(self._errors)

    def taken(self, codes: Array) -> GroupChunk:
        """A copy of some groups, whose codes rise."""
        found, errors = self._gathered(codes)
        return GroupChunk.of_records(0, found, self.width, errors)

    def put(self, codes: Array, chunk: GroupChunk) -> None:
        """Replace the groups that were `taken` by what is left of them after a removal."""
        for pages, rows in zip((self._pages, self._own_errors()), chunk.to_records(), strict=True):
            for page, first, start, stop in self._by_page(codes):
                own = rows[start:stop].copy()
                apply = partial(records.put, codes[start:stop] - first, own)
                pages.change(page, Change(apply, own.nbytes))

    def only(self, codes: Array) -> Self:
        """Just these groups, whose codes rise, numbered afresh."""
        size = self._pages.page_rows
        pages = [self._gathered(codes[at : at + size]) for at in range(0, len(codes), size)]
        errors = [errors for _, errors in pages if errors is not None]
        return self.restored(self.width, (found for found, _ in pages), errors)

    def add(
        self, codes: Array, values: Dense, weights: Array | None, n_groups: int, workers: int
    ) -> None:
        """Add row i to group `codes[i]`, of `n_groups` in all. Nothing refers to the rows later.

        Raises `NonFiniteBlock`, and changes nothing, if a value is missing or too large.
        """
        codes = _checked(codes, values.shape[0], n_groups)
        if values.shape[1] != self.width or (weights is not None and len(weights) != len(codes)):
            raise ValueError("The rows or their weights do not have the groups' shape.")
        if len(codes) and len(flagged_rows(values, workers=workers)):
            raise NonFiniteBlock
        self.grow(n_groups)
        n_blocks = values.size // _BLOCK_NUMBERS + 1
        for start, stop in spans(len(codes), n_blocks) if len(codes) else ():
            own = None if weights is None else np.asarray(weights[start:stop], np.float64)
            self._add_block(codes[start:stop], values.slice(start, stop), own, workers)

    def _add_block(self, codes: Array, rows: Dense, weights: Array | None, workers: int) -> None:
        workers = useful_workers(workers, rows.size)
        if not rows.by_row:
            rows = Dense.of(rows.to_array(work_dtype(rows.dtype), workers))
        order, codes = _sorted(codes, len(self))
        rows = replace(rows, lines=rows.lines[order])
        weights = np.empty(0) if weights is None else weights[order]
        pieces: list[tuple[Any, ...]] = []
        for page, first, start, stop in self._by_page(codes):
            nbytes = 8 * (stop - start) * (self.width + 2 + bool(len(weights)))
            if self._pages.may_wait(page, nbytes):
                kept = Dense.of(rows.take(np.arange(start, stop)))
                own = codes[start:stop].copy(), kept, weights[start:stop].copy()
                self._pages.defer(page, Change(partial(records.add_rows, first, *own), nbytes))
                continue
            array = self._pages.owned(page)
            # A piece ends where a group does, so no two threads write to one group.
            cuts = np.searchsorted(codes, codes[start:stop:_PIECE_ROWS])
            for a, b in itertools.pairwise([*np.unique(cuts).tolist(), stop]):
                pieces.append((first, codes[a:b], rows.slice(a, b), weights[a:b], array))

        def run(shares: Iterator[Span]) -> None:
            for start, stop in shares:
                for piece in pieces[start:stop]:
                    records.add_rows(*piece)

        share_out(run, len(pieces), workers, 1)

    def _by_page(self, codes: Array) -> Iterator[tuple[int, int, int, int]]:
        """Each page that these ordered codes reach, its first group, and its span of the codes."""
        size = self._pages.page_rows
        pages = np.arange(codes[0] // size, codes[-1] // size + 2)
        edges = np.searchsorted(codes, pages * size)
        for at in np.flatnonzero(np.diff(edges)).tolist():
            yield int(pages[at]), int(pages[at]) * size, int(edges[at]), int(edges[at + 1])

    def merge(
        self, other: "GroupArrays", codes_of_other: Array, column_order: Array | None = None
    ) -> None:
        """Merge `other`'s group i into group `codes_of_other[i]`, which may be new or repeat.

        Column k here is column `column_order[k]` of `other`.
        """
        if other.width != self.width:
            raise ValueError("The groups differ in width.")
        if not len(other):
            return
        n_groups = max(len(self), int(np.max(codes_of_other)) + 1)
        order, codes = _sorted(_checked(codes_of_other, len(other), n_groups), n_groups)
        places = np.arange(self.width) if column_order is None else np.argsort(column_order)
        theirs = Dense.stack([Dense.of(array) for array in other.fork().stored()])
        self.grow(n_groups)
        for page, first, start, stop in self._by_page(codes):
            for at in range(start, stop, self._pages.page_rows):
                span = slice(at, min(at + self._pages.page_rows, stop))
                taken = theirs.take(order[span])
                apply = partial(records.add_records, first, codes[span].copy(), taken, places)
                self._pages.change(page, Change(apply, taken.nbytes))
        if errors := other.stored_errors():
            columns = np.append(np.argsort(places), [self.width, self.width + 1])
            ordered = np.vstack(errors)[np.ix_(order, columns)]
            for page, first, start, stop in self._by_page(codes):
                own = self._own_errors().owned(page)
                np.add.at(own, codes[start:stop] - first, ordered[start:stop])

    def decay(self, factor: float) -> None:
        for page in range(len(self._pages)):
            self._pages.change(page, Change(partial(records.decay, self.width, factor), 0))
            if self._errors is not None:
                self._errors.change(page, Change(partial(records.decay_errors, factor), 0))

    def chunks(self) -> Iterator[GroupChunk]:
        """All the groups in order, a few megabytes at a time."""
        for page in range(len(self._pages)):
            start = page * self._pages.page_rows
            errors = None if self._errors is None else self._errors[page]
            yield GroupChunk.of_records(start, self._pages[page], self.width, errors)

    def counts(self) -> Array:
        """The number of rows in each group."""
        counts = [array[:, grouped.COUNT] for array in self.stored()]
        return np.concatenate([np.empty(0), *counts]).astype(np.int64)

    def summary(self, code: int, spec: SketchSpec | None = None) -> Summary | None:
        """One group as an ordinary exact sketch holds it, or None if it has no rows."""
        return self._summary_of(*self._gathered(np.array([code])))

    def total(self, spec: SketchSpec | None = None) -> Summary | None:
        """All the groups as one, or None if there are no rows."""
        total, places = np.zeros((1, self._pages.row_size)), np.arange(self.width)
        for array in self.stored():
            # A page at a time, so that rounding does not add up over a million merges in a row.
            of_page = np.zeros_like(total)
            records.add_records(0, np.zeros(len(array), np.int64), array, places, of_page)
            records.add_records(0, np.zeros(1, np.int64), of_page, places, total)
        errors = [page.sum(axis=0) for page in self.stored_errors()]
        return self._summary_of(total, np.sum(errors, axis=0)[None] if errors else None)

    def _summary_of(self, record: Array, errors: Array | None) -> Summary | None:
        chunk = GroupChunk.of_records(0, record, self.width, errors)
        return chunk.summary(0) if chunk.count[0] else None

    def stored(self) -> list[Array]:
        """The records of all groups in order, in several float64 arrays that are not copies."""
        return [self._pages[page] for page in range(len(self._pages))]

    def stored_errors(self) -> list[Array]:
        """As `stored`, for the errors that removals have left. Without removals there are none."""
        errors = self._errors
        return [] if errors is None else [errors[page] for page in range(len(errors))]

    @classmethod
    def restored(cls, width: int, arrays: Iterable[Array], errors: Sequence[Array] = ()) -> Self:
        """The inverse of `stored`, wherever its arrays were cut. Raises `ValueError` for damage."""
        restored = cls(width)
        for array in arrays:
            records.check(array, width)
            restored._pages.extend(array)
        if errors:
            restored._errors = Pages(width + 2)
            restored._errors.page_rows = restored._pages.page_rows
            for array in errors:
                records.check_errors(array, width)
                restored._errors.extend(array)
            if restored._errors.n_rows != len(restored):
                raise ValueError("its groups and their errors differ in number")
        return restored

    def __getstate__(self) -> tuple[int, list[Array], list[Array]]:
        return self.width, self.stored(), self.stored_errors()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        vars(self).update(vars(self.restored(*state)))


def _checked(codes: Array, count: int, n_groups: int) -> Array:
    """The kernels check no bounds."""
    codes = np.require(codes, np.int64, ["C", "W"])
    if codes.shape != (count,) or (count and not 0 <= codes.min() <= codes.max() < n_groups):
        raise ValueError(f"Expected {count:,} group numbers from 0 to {n_groups - 1:,}.")
    return codes


def _sorted(codes: Array, n_groups: int) -> tuple[Array, Array]:
    """The stable order of the codes, and the codes in that order."""
    if 16 * len(codes) < n_groups:  # Counting would cost a step for every group.
        order = np.argsort(codes, kind="stable")
        return order, codes[order]
    order, ordered = np.empty_like(codes), np.empty_like(codes)
    grouped.order_by_group(codes, np.zeros(n_groups, np.int64), order, ordered)
    return order, ordered
