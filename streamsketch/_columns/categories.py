"""Categorical columns: one indicator for each level."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pyarrow as pa

from streamsketch._base.errors import DataError, listing, warn
from streamsketch._columns.arrow.entries import block_of, entries_of, holds_many
from streamsketch._columns.arrow.labels import Labels
from streamsketch._columns.encodings import Encoding, MissingRule, Place
from streamsketch._linalg.sparse import Block

_MOST_DENSE_LEVELS = 32


@dataclass(frozen=True)
class Categories(Encoding):
    KIND: ClassVar = "categories"

    levels: tuple[str, ...]
    # Whether a row has one level, so that the indicators add up to 1. Lists and maps have many.
    single: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", tuple(self.levels))
        if set(map(type, self.levels)) != {str}:
            raise ValueError("its levels are not all text")

    @property
    def width(self) -> int:
        return len(self.levels)

    def names(self, column: str) -> list[str]:
        return [f"{column}={level}" for level in self.levels]

    @cached_property
    def _known(self) -> pa.Array:
        return pa.array(self.levels, pa.large_string())

    def read(self, column: pa.Array, place: Place, rule: MissingRule) -> Block:
        many = holds_many(column.type)
        if many and self.single:
            raise DataError(
                f"{place} holds {column.type}, but the sketch expects one level a row. Give it "
                "the same type in every batch."
            )
        entries = entries_of(column, place)
        labels = Labels.of(entries.keys, place)
        found = self._as_levels(labels).among(self._known)
        unseen = (found < 0) & (labels.codes >= 0)
        if unseen.any():
            _report(labels.used(unseen), place.row(entries.rows[unseen][0]), place, rule)
        entries.nulls[entries.rows[unseen if many else found < 0]] = True
        dense = self.width <= _MOST_DENSE_LEVELS
        return block_of(entries, found, self.width, place, rule, dense=dense)

    def _as_levels(self, labels: Labels) -> Labels:
        """Booleans and the numbers 0 and 1 stand for each other, since arrays mix them up."""
        kind, values = labels.values.type, labels.values
        if self.width > 2 or not {"False", "True"}.issuperset(self.levels):
            if pa.types.is_boolean(kind) and "True" not in self.levels:
                values = values.cast(pa.int8())
        elif pa.types.is_integer(kind):
            names = {0: "False", 1: "True"}
            values = pa.array([names.get(v, str(v)) for v in values.to_pylist()], pa.string())
        return labels._replace(values=values)


def _report(unseen: list[object], row: str, place: Place, rule: MissingRule) -> None:
    what = f"Column {place.column!r} has {listing(unseen)}, not among its levels"
    if rule.missing == "error":
        raise DataError(f"{what}, first in {row}. Declare every level in categories.")
    warn(
        f"{what}. Such values count as missing, under missing={rule.missing!r}. To use them, "
        "declare them in categories, or use hashed."
    )
