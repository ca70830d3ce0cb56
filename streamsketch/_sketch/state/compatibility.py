"""Whether two sketches can be merged, and if not, in what they differ."""

from dataclasses import fields

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.errors import MergeError, listing
from streamsketch._base.types import Array
from streamsketch._columns.categories import Categories
from streamsketch._columns.layout import Layout
from streamsketch._columns.vectors import Vector
from streamsketch.parts._spec import SketchSpec

_FREE_OPTIONS = {"source", "columns", "exclude"}
# These matter only through the sizes that they resolve to.
_SIZE_OPTIONS = {"rank", "exact", "adaptive", "range_size", "embedding_size"}
# And these only through the layout.
_LAYOUT_OPTIONS = {"categories", "hashed", "sparse"}


def check_options(
    ours: Options, theirs: Options, specs: tuple[SketchSpec | None, SketchSpec | None]
) -> None:
    """`specs` are those of the two sketches. A sketch that has seen no row has none."""
    ignored = set(_FREE_OPTIONS)
    first, second = specs
    if first and second:
        ignored |= _LAYOUT_OPTIONS
        if first.sizes == second.sizes:
            ignored |= _SIZE_OPTIONS
    if first and second and not (first.sizes.adaptive or second.sizes.adaptive):
        ignored.add("scale")  # It shapes no other kind of sketch.
    for name in (option.name for option in fields(Options) if option.name not in ignored):
        mine, other = getattr(ours, name), getattr(theirs, name)
        if mine != other:
            raise MergeError(
                f"The sketches differ in {name} ({mine!r} and {other!r}). "
                f"Build both with the same {name}."
            )


def _check_encodings(ours: Layout, theirs: Layout) -> None:
    for name in sorted(ours.encodings.keys() | theirs.encodings.keys()):
        mine, other = ours.encodings.get(name), theirs.encodings.get(name)
        if mine == other or all(each is None or isinstance(each, Vector) for each in (mine, other)):
            continue
        if isinstance(mine, Categories) and isinstance(other, Categories):
            unshared = sorted(set(mine.levels) ^ set(other.levels))
            if unshared:
                raise MergeError(
                    f"The sketches differ in the levels of {name!r}: only one has "
                    f"{listing(unshared)}. Declare the same categories for both."
                )
            if mine.single == other.single:
                continue
        raise MergeError(
            f"The sketches differ in how they encode {name!r}. Build both with the same "
            "categories and hashed, from columns of the same type."
        )


def column_order(ours: SketchSpec, theirs: SketchSpec) -> Array | None:
    """Where each of our columns is among theirs, or None if the orders agree."""
    mine, others = ours.layout.columns, theirs.layout.columns
    _check_encodings(ours.layout, theirs.layout)
    order = None
    if mine != others:
        positions = {name: position for position, name in enumerate(others)}
        if unshared := sorted(positions.keys() ^ set(mine)):
            raise MergeError(
                f"The sketches differ in columns: only one has {listing(unshared)}. "
                "Build both with the same columns=[...]."
            )
        order = np.array([positions[name] for name in mine])
    if ours.sizes != theirs.sizes:
        raise MergeError(
            f"The sketches differ in size ({ours.sizes} and {theirs.sizes}). Rebuild one."
        )
    return order
