"""A Dask collection as partitions."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from streamsketch._base.config.encodings import Key
from streamsketch._base.errors import DataError
from streamsketch._base.extras import require
from streamsketch._base.types import Span
from streamsketch._columns.levels import Found, levels_in
from streamsketch._sketch.ingest.tasks import RETRIES, Job, Partial, tree
from streamsketch._sketch.state.base import BaseState
from streamsketch._sources.batches import Batch, batches
from streamsketch.engines._partitions import HEAD_ROWS, add_partition


class Collection:
    def __init__(self, collection: Any) -> None:
        self._dask = require("dask", "dask")
        if not (self._dask.is_dask_collection(collection) and hasattr(collection, "ndim")):
            raise DataError(
                f"Expected a Dask dataframe or array, not {type(collection).__name__}. For other "
                "data, use streamsketch.ingest(data, executor=client)."
            )
        # The rows that each part should have, if that is known without computing them.
        self._spans: list[Span] | None = None
        if hasattr(collection, "chunks") and not hasattr(collection, "divisions"):
            array = _in_whole_rows(collection)
            self._parts = list(array.to_delayed().ravel())
            if not math.isnan(array.shape[0]):
                ends = itertools.accumulate(map(int, array.chunks[0]), initial=0)
                self._spans = list(itertools.pairwise(ends))
        else:
            frame = collection.to_frame() if collection.ndim == 1 else collection
            self._parts = list(frame.to_delayed())

    def head(self, column: str | None) -> Batch | None:
        task, start = self._dask.delayed(_head, pure=False), 0
        # The first part nearly always has the answer. If not, look at ever more at once.
        while parts := self._parts[start : 4 * start + 1]:
            for found in self._compute([task(part, column) for part in parts]):
                if found.shape[0]:
                    return next(batches(found))
            start += len(parts)
        return None

    def levels(self, keys: list[Key]) -> list[Found]:
        task = self._dask.delayed(functools.partial(_levels, keys), pure=False)
        return self._compute([task(part) for part in self._parts])

    def sketch(
        self, state: BaseState, source: str, threads: int | None, time: Any
    ) -> list[Partial]:
        delayed = functools.partial(self._dask.delayed, pure=False)
        job = delayed(Job(state, threads or 1), traverse=False)
        sketch, merge = delayed(functools.partial(_sketch, time=time)), delayed(_merge)
        leaves = [
            sketch(job, part, source, number, self._spans[number] if self._spans else None)
            for number, part in enumerate(self._parts)
        ]
        return self._compute([tree(leaves, lambda group: merge(job, *group))])

    def _compute(self, tasks: list[Any]) -> list[Any]:
        # Local schedulers ignore `retries`.
        return list(self._dask.compute(*tasks, retries=RETRIES))


def _in_whole_rows(array: Any) -> Any:
    if array.ndim != 2:
        raise DataError(
            f"A Dask array must be 2-D, and this has shape {array.shape}. "
            "Reshape it to (rows, columns)."
        )
    if array.numblocks[1] == 1:
        return array
    if any(map(math.isnan, array.shape)):
        return require("dask.array", "dask").blockwise(
            np.asanyarray, "i", array, "ij", concatenate=True, dtype=array.dtype, meta=np.empty(0)
        )
    # Tall chunks side by side could outgrow a worker.
    is_tall = array.chunksize[0] * array.shape[1] * array.dtype.itemsize > 2**28
    if not is_tall:
        return array.rechunk({1: -1})
    checked = array.map_blocks(_as_declared, dtype=array.dtype, meta=array._meta)
    return checked.rechunk({0: "auto", 1: -1})


def _as_declared(chunk: Any, block_info: Any = None) -> Any:
    """Dask cuts a chunk by its declared shape, and would lose whatever lies beyond."""
    if chunk.shape != (declared := tuple(block_info[None]["chunk-shape"])):
        raise DataError(
            f"The array's chunks promise the shape {declared} for block "
            f"{block_info[None]['chunk-location']}, which has {chunk.shape}. Give map_blocks the "
            "true chunks=, or call compute_chunk_sizes()."
        )
    return chunk


def _head(part: Any, column: str | None) -> Any:
    if column is not None:
        part = part.loc[:, [str(name) == column for name in part.columns]].dropna()
    return getattr(part, "iloc", part)[:HEAD_ROWS].copy()


def _levels(keys: list[Key], part: Any) -> Found:
    return levels_in(batches(part), keys)


def _sketch(job: Job, part: Any, source: str, number: int, span: Span | None, time: Any) -> Partial:
    # After map_blocks the declared lengths may be wrong, and the offsets would then overlap.
    offset = span[0] if span and part.shape[0] == span[1] - span[0] else None
    return job.sketch(
        lambda transaction: add_partition(transaction, batches(part), source, number, time, offset)
    )


def _merge(job: Job, *partials: Partial) -> Partial:
    return job.merge(partials)
