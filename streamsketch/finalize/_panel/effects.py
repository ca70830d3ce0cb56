"""The estimated fixed effects, which a prediction adds by key."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.encodings import Place
from streamsketch._columns.keys import Keys, plain_keys
from streamsketch._sketch.groups.index import KeyIndex
from streamsketch._sources.scan import Located
from streamsketch.finalize._fitting.model import Effects
from streamsketch.finalize._panel.levels import Levels


@dataclass(frozen=True, eq=False, repr=False)
class FixedEffects(Effects):
    """Each field has an entry for each of k keys, with a row for each of its levels."""

    # One column, under the key's name.
    levels: tuple[pa.Table, ...]
    # A column a target. The first key's include the constant.
    values: tuple[Array, ...]
    # Column j is the level's connected component, where rows link this key's levels to key j's.
    components: tuple[Array, ...]

    def __post_init__(self) -> None:
        for table, values, components in zip(*self._public().values(), strict=True):
            shapes = table.shape, values.shape, components.shape
            widths = 1, self.values[0].shape[-1], len(self.levels)
            if not len(table) or shapes != tuple((len(table), width) for width in widths):
                raise ValueError("its fixed effects do not go with their levels")
        if not self.levels:
            raise ValueError("its fixed effects have no keys")

    @classmethod
    def fitted(
        cls, names: tuple[str, ...], keys: list[Levels], values: list[Array], constant: Array
    ) -> "FixedEffects":
        components = [np.zeros((len(key), len(keys)), np.int64) for key in keys]
        for i, j in itertools.combinations(range(len(keys)), 2):
            both = keys[i].components(keys[j])
            components[i][:, j], components[j][:, i] = np.split(both, [len(keys[i])])
        levels = tuple(pa.table({name: key.values}) for name, key in zip(names, keys, strict=True))
        return cls(levels, (values[0] + constant, *values[1:]), tuple(components))

    @cached_property
    def _indexes(self) -> list[KeyIndex]:
        return [
            KeyIndex.of((plain_keys(table[0].combine_chunks(), Place(table.column_names[0])),))
            for table in self.levels
        ]

    def of(self, rows: Located) -> Array:
        codes = [self._codes(at, rows) for at in range(len(self.levels))]
        total = np.sum([values[at] for values, at in zip(self.values, codes, strict=True)], axis=0)
        total[np.min(codes, axis=0) < 0] = np.nan
        # The fit does not determine the sum of two effects that no chain of rows connects.
        for i, j in itertools.combinations(range(len(codes)), 2):
            total[self.components[i][codes[i], j] != self.components[j][codes[j], i]] = np.nan
        return total

    def _codes(self, at: int, rows: Located) -> Array:
        """Each row's level of one key, or -1."""
        names, index = self.levels[at].column_names, self._indexes[at]
        keys = Keys.read(rows.batch, names, "drop", rows.where, rows.first_row)
        codes = index.including(keys.columns, names)[1]
        return np.where(codes < len(index), codes, -1)[keys.codes]
