"""Reading the column of row weights."""

import numpy as np

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.encodings import Place
from streamsketch._columns.layout import Layout
from streamsketch._columns.matching import Matcher
from streamsketch._sources.batches import Batch, Matrix

# Weights multiply squares of the data, which may reach 1e280.
_HEAVIEST = 1e18


class WeightReader:
    def __init__(self, layout: Layout, missing: str) -> None:
        self._name, self._array_width, self._missing = layout.weight, layout.array_width, missing
        self._matcher = Matcher(Layout((self._name or "",), array_width=layout.array_width), "drop")

    def is_in(self, batch: Batch) -> bool:
        if not isinstance(batch, Matrix):
            if self._name is not None and "." in self._name:
                batch = unnested(batch, wanted=[self._name])
            return self._name in batch.schema.names
        if batch.names is None:
            return self._name is not None and batch.values.shape[1] == self._array_width
        return self._name in batch.names

    def read(self, batch: Batch, where: str = "", first_row: int = 0) -> Array | None:
        """The weights, with NaN for a row to drop; None if there are none."""
        if isinstance(batch, Matrix) and batch.weights is not None:
            weights = np.array(batch.weights, np.float64)
        elif self._name is None:
            return None
        elif self.is_in(batch):
            weights = self._matcher.read(batch, where, first_row).to_array()[:, 0]
        else:
            raise DataError(
                f"{where or 'The data'} has no column {self._name!r}, which holds the weights. "
                "Add it, with ones if these rows count alike."
            )
        missing = ~np.isfinite(weights)
        bad = (weights < 0) | np.where(missing, self._missing == "error", weights > _HEAVIEST)
        if bad.any():
            place, row = Place(self._name or "weight", where, first_row), int(np.argmax(bad))
            raise DataError(
                f"{place} is {weights[row]:g} in {place.row(row)}, but a weight must be from 0 to "
                f"{_HEAVIEST:g}. Correct or rescale it, or leave the row out."
            )
        weights[missing] = 0.0 if self._missing == "zero" else np.nan
        return weights
