"""Reading rows for a result's `transform`, by the same rules that the sketch used."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from streamsketch._base.config import MISSING_RULES, one_of, whole_number
from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.encodings import Place
from streamsketch._columns.layout import Layout
from streamsketch._columns.matching import Matcher
from streamsketch._columns.missing import Suspects, flagged_rows
from streamsketch._columns.weights import WeightReader
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.sparse import Block, Sparse, as_block
from streamsketch._linalg.sparse_products import Implicit
from streamsketch._linalg.tiled import TILE_NUMBERS, Tiled
from streamsketch._sources.batches import Batch, Matrix
from streamsketch._sources.scan import Located, located_batches

_CHUNK_NUMBERS = 2**20


class RowReader:
    """Reads the columns `indices` of a layout, by default all. Data need hold no others."""

    def __init__(
        self,
        layout: Layout,
        missing: str,
        indices: Sequence[int] | None = None,
        means: Array | None = None,
    ) -> None:
        self.layout, self._missing = layout, missing
        self._indices = None if indices is None else np.array(indices, np.int64)
        needed = layout if indices is None else layout.covering(indices)
        self._names = layout.columns if indices is None else [layout.columns[i] for i in indices]
        self._weights = WeightReader(layout, missing)
        self._fills = np.zeros(len(self._names))
        if missing == "mean" and means is not None:
            self._fills = means if self._indices is None else means[self._indices]
        self._picks = None if indices is None else np.array(needed.indices(self._names), np.int64)
        self._matcher = Matcher(
            needed, missing, () if self._picks is None else self._picks.tolist()
        )

    @property
    def used(self) -> Layout:
        """The layout of just the inputs that are read."""
        return self._matcher.layout

    @property
    def fills(self) -> Array:
        """What stands for a missing value in each column that is read."""
        return self._fills

    def to_json(self) -> dict[str, Any]:
        """All but the `fills`."""
        indices = None if self._indices is None else self._indices.tolist()
        return {"layout": self.layout.to_json(), "missing": self._missing, "indices": indices}

    @classmethod
    def from_json(cls, saved: dict[str, Any], fills: Array) -> "RowReader":
        layout, indices = Layout.from_json(saved["layout"]), saved["indices"]
        one_of("missing", saved["missing"], MISSING_RULES)
        if indices is not None:
            indices = [whole_number("an index", index, 0, layout.width - 1) for index in indices]
        reader = cls(layout, saved["missing"], indices)
        if fills.shape != reader.fills.shape or not np.isfinite(fills).all():
            raise ValueError("its fills do not go with its columns")
        reader._fills = fills
        return reader

    def apply(
        self,
        data: Any,
        function: Callable[[Any], Array],
        width: int | None,
        weight_power: float = 0,
    ) -> Array:
        """`function` of the rows, `width` numbers or a scalar for each; NaN for a dropped row."""
        results = [np.empty((0,) if width is None else (0, width))]
        for rows, dropped, weights in self.chunks(data, weighted=weight_power > 0):
            result = np.asarray(function(rows), np.float64)
            results.append((result.T * weights**weight_power).T if weight_power else result)
            results[-1][dropped] = np.nan
        return np.concatenate(results)

    def chunks(self, data: Any, *, weighted: bool = False) -> Iterator[tuple[Any, Array, Array]]:
        """Finite float64 rows, a few at a time; the positions of those to drop; and weights.

        Sparse rows come as `Implicit`, and dense ones may come as `Tiled`. The weights are ones
        unless asked for and in the data.
        """
        needed = self.used
        found = (
            [data]
            if isinstance(data, Located)
            else located_batches(data, needed.needed, needed.width)
        )
        for batch, where, first_row in found:
            start, step = 0, max(64, _CHUNK_NUMBERS // len(self._names))
            while start < len(batch):
                part, at = batch.slice(start, step), first_row + start
                block = self._read(part, where, at)
                rows, dropped = self._filled(block, where, at)
                weights = None
                if weighted and self._weights.is_in(part):
                    weights = self._weights.read(part, where, at)
                weights = np.ones(len(part)) if weights is None else weights
                dropped = np.union1d(dropped, np.flatnonzero(np.isnan(weights)))
                yield rows, dropped, np.nan_to_num(weights)
                start += step
                step = max(step, min(2**13, _CHUNK_NUMBERS * len(part) // (block.size or 1)))

    def _read(self, batch: Batch, where: str, first_row: int) -> Block:
        layout = self.layout
        if isinstance(batch, Matrix) and batch.names is None:
            # An array has no names to go by, so its width says which columns it holds.
            width = batch.values.shape[1]
            if width != layout.array_width:
                if width == layout.width:
                    values = as_block(batch.values)
                    return values if self._indices is None else values.columns(self._indices)
                if width == len(self._names):
                    return as_block(batch.values)
                widths = sorted(
                    {layout.array_width or layout.width, layout.width, len(self._names)}
                )
                raise DataError(
                    f"The array has {width:,} columns. Pass "
                    f"{' or '.join(map('{:,}'.format, widths))}, or a table with named columns."
                )
        values = self._matcher.read(batch, where, first_row)
        return values if self._picks is None else values.columns(self._picks)

    def _filled(self, block: Block, where: str, first_row: int) -> tuple[Any, Array]:
        if isinstance(block, Dense) and block.size > TILE_NUMBERS and not len(flagged_rows(block)):
            return Tiled(block), np.empty(0, np.int64)
        found = Suspects.of(block, np.float64)
        values = found.numbers[found.at]
        missing = np.flatnonzero(~np.isfinite(values))
        if self._missing == "error" and len(missing):
            place = Place(self._names[found.columns[missing[0]]], where, first_row)
            raise DataError(
                f"{place} is null, NaN or infinite in {place.row(found.rows[missing[0]])}, and the "
                'sketch has missing="error". Fill it in.'
            )
        values[missing] = self._fills[found.columns[missing]]
        block = found.filled(values)
        dropped = np.unique(found.rows[missing if self._missing == "drop" else missing[:0]])
        return Implicit(block) if isinstance(block, Sparse) else found.matrix, dropped
