"""Rows of an array in pages, which forks share.

A fork that copied each page it changed would double the memory of a state whenever a batch reached
every page. So a change that is small beside a shared page waits beside it. It is applied when the
page is read or next changed, by which time the older state, and its claim on the page, is gone.
A larger change does copy the page. If the state is large, the older page then moves to a file.
"""

import contextlib
import os
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.buffers import mapped_zeros
from streamsketch._sketch.groups.spill import Spillable, SpillFile

# Large enough that Python's work for each page is slight, and small enough to copy at once.
_PAGE_BYTES = 2**21
# As shares of a page: the changes that may wait in one fork, and those that the next fork inherits.
_MOST_WAITING, _MOST_INHERITED = 1 / 4, 1 / 16
# What a waiting change costs in Python objects, which also bounds their number.
_CHANGE_BYTES = 1024
# Below this size, a second copy of a state does less harm than writing to a disk.
_SPILLED_BYTES = 2**29


class Change(NamedTuple):
    """A function that changes a page's array in place, and the memory that it keeps alive."""

    apply: Callable[[Array], None]
    nbytes: int


class Page:
    """`size` rows: an array, then zeros, with some changes still to be applied."""

    def __init__(
        self, size: int, array: Spillable, changes: tuple[Change, ...] = (), waiting_bytes: int = 0
    ) -> None:
        # One attribute, so that a thread never sees an array with changes that it already has.
        self.size, self.content = size, (array, changes, waiting_bytes)

    def copied(self) -> Array:
        array, changes, _ = self.content
        copy = mapped_zeros((self.size, array.shape[1]), np.float64)
        copy[: array.shape[0]] = array.read()
        for change in changes:
            change.apply(copy)
        return copy

    def settled(self) -> Array:
        """The rows. What the page stands for stays the same, so any thread may ask."""
        array, changes, _ = self.content
        if changes or array.shape[0] < self.size:
            array = Spillable(self.copied())
            self.content = array, (), 0
        return array.read()


class Pages:
    def __init__(self, row_size: int) -> None:
        self.row_size, self.n_rows = row_size, 0
        self.page_rows = max(1, _PAGE_BYTES // (8 * row_size))
        self._pages: list[Page] = []
        # Since the last fork: the pages that have changed, and those that nothing else refers to.
        self._changed: set[int] = set()
        self._owned: set[int] = set()
        # A weak reference: the file belongs to the older state, and goes with it.
        self._spill_file: Callable[[], SpillFile | None] = lambda: None

    def __len__(self) -> int:
        return len(self._pages)

    def __getitem__(self, index: int) -> Array:
        """A page's rows, to be read only."""
        return self._pages[index].settled()

    def fork(self) -> "Pages":
        fork = Pages(self.row_size)
        fork.n_rows, fork.page_rows, fork._pages = self.n_rows, self.page_rows, list(self._pages)
        self._changed, self._owned = set(), set()
        return fork

    def grow(self, n_rows: int) -> None:
        """Add rows of zeros, until there are `n_rows`."""
        if n_rows <= self.n_rows:
            return
        for start in range(self.n_rows - self.n_rows % self.page_rows, n_rows, self.page_rows):
            size = min(self.page_rows, n_rows - start)
            if start < self.n_rows:
                self._pages[-1] = Page(size, *self._pages[-1].content)
            else:
                self._pages.append(Page(size, Spillable(np.empty((0, self.row_size)))))
        self.n_rows = n_rows

    def extend(self, rows: Array) -> None:
        """Add rows that nobody else will write to. Whole pages are kept without a copy."""
        if 0 < len(rows) <= self.page_rows and not self.n_rows % self.page_rows:
            self._pages.append(Page(len(rows), Spillable(np.require(rows, None, ["C", "W"]))))
            self.n_rows += len(rows)
            return
        while len(rows):
            index, at = divmod(self.n_rows, self.page_rows)
            head, rows = rows[: self.page_rows - at], rows[self.page_rows - at :]
            self.grow(self.n_rows + len(head))
            self.owned(index)[at:] = head

    def may_wait(self, index: int, nbytes: int) -> bool:
        """Whether a change of this size is better given to `defer` than made on `owned` rows."""
        if index in self._owned:
            return False
        page = self._pages[index]
        array, _, waiting = page.content
        if index not in self._changed and waiting > _MOST_INHERITED * array.nbytes:
            page.settled()
            array, _, waiting = page.content
        return waiting + nbytes + _CHANGE_BYTES <= _MOST_WAITING * array.nbytes

    def defer(self, index: int, change: Change) -> None:
        page = self._pages[index]
        array, changes, waiting = page.content
        waiting += change.nbytes + _CHANGE_BYTES
        self._pages[index] = Page(page.size, array, (*changes, change), waiting)
        self._changed.add(index)

    def owned(self, index: int) -> Array:
        """A page's rows, to be changed in place."""
        if index not in self._owned:
            page = self._pages[index]
            self._pages[index] = Page(page.size, Spillable(page.copied()))
            self._owned.add(index)
            self._spill(page.content[0])
        return self[index]

    def _spill(self, replaced: Spillable) -> None:
        is_large = 8 * self.n_rows * self.row_size >= _SPILLED_BYTES
        if is_large and replaced.nbytes and hasattr(os, "pwrite"):
            with contextlib.suppress(OSError):  # Without room on a disk, it stays in memory.
                file = self._spill_file() or SpillFile()
                self._spill_file = weakref.ref(file)
                replaced.spill(file)

    def change(self, index: int, change: Change) -> None:
        if self.may_wait(index, change.nbytes):
            self.defer(index, change)
        else:
            change.apply(self.owned(index))
