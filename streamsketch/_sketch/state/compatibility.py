"""The kind and sizes under which two sketches merge, or else in what they differ."""

from dataclasses import asdict, astuple, fields, replace
from typing import Any, Protocol

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.errors import MergeError, listing
from streamsketch._base.types import Array
from streamsketch._columns.categories import Categories
from streamsketch._columns.layout import Layout
from streamsketch._columns.vectors import Vector
from streamsketch._sketch.methods import choose_sizes, method_of
from streamsketch.parts._spec import SketchSizes, SketchSpec

_FREE_OPTIONS = {"source", "columns", "exclude", "time_unit"}
# These matter only through the layout.
_LAYOUT_OPTIONS = {"categories", "hashed", "sparse"}
# These only through the kind of sketch, and these only through its sizes.
_KIND_OPTIONS = {"exact", "adaptive"}
_SIZE_OPTIONS = {"rank", "range_size", "embedding_size"}
# An exact sketch holds the same numbers whatever any of these is.
_METHOD_OPTIONS = _KIND_OPTIONS | _SIZE_OPTIONS | {"operator", "scale"}


class Shaped(Protocol):
    options: Options
    # None until the first row arrives.
    spec: SketchSpec | None


def merging_specs(ours: Shaped, theirs: Shaped) -> tuple[SketchSpec | None, SketchSpec | None]:
    """The spec that each side needs in order to merge, which is usually the one that it has."""
    first, second = _resolved(ours, theirs), _resolved(theirs, ours)
    if first is None or second is None:
        _check_options(ours.options, theirs.options, set())
        return ours.spec, theirs.spec
    free = _free_between(first.sizes, second.sizes)
    if ours.spec and theirs.spec:
        free = free | _LAYOUT_OPTIONS
    _check_options(ours.options, theirs.options, free)
    if first.sizes == second.sizes:
        return first, second
    if _precedence(first.sizes, first.width) >= _precedence(second.sizes, first.width):
        return first, _following(second, first)
    return _following(first, second), second


def _resolved(side: Shaped, other: Shaped) -> SketchSpec | None:
    """A side with no rows has no spec, and needs one only if its options ask for another kind."""
    is_alike = _method_options(side.options) == _method_options(other.options)
    if side.spec or not other.spec or is_alike:
        return side.spec
    layout = other.spec.layout
    return SketchSpec(side.options, layout, choose_sizes(side.options, layout.width))


def _method_options(options: Options) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _METHOD_OPTIONS}


def _free_between(ours: SketchSizes, theirs: SketchSizes) -> set[str]:
    """The options in which sketches of these sizes may differ."""
    if ours.exact != theirs.exact:
        return _METHOD_OPTIONS
    if ours.exact:
        return _METHOD_OPTIONS if ours.rank == theirs.rank else _METHOD_OPTIONS - {"rank"}
    if ours.adaptive != theirs.adaptive:
        return {"exact"}
    free = _KIND_OPTIONS if ours.adaptive else _KIND_OPTIONS | {"scale"}
    return free | _SIZE_OPTIONS if replace(ours, short_rows=theirs.short_rows) == theirs else free


def _check_options(ours: Options, theirs: Options, free: set[str]) -> None:
    for name in (option.name for option in fields(Options)):
        mine, other = getattr(ours, name), getattr(theirs, name)
        if mine != other and name not in free | _FREE_OPTIONS:
            raise MergeError(
                f"The sketches differ in {name} ({mine!r} and {other!r}). "
                f"Build both with the same {name}."
            )


def _precedence(sizes: SketchSizes, width: int) -> tuple[int, ...]:
    """The result is approximate if either side is, and then the larger, whichever comes first."""
    rows = method_of(sizes).state_rows(sizes, width)
    return not sizes.exact, rows, -sizes.short_rows, *astuple(sizes)


def _following(spec: SketchSpec, leader: SketchSpec) -> SketchSpec:
    """`spec` with the kind and sizes of `leader`, and its own source and order of columns."""
    order, basis = column_order(spec, leader), spec.basis
    if not method_of(leader.sizes)(leader).takes_over(spec.sizes):
        ours, theirs = asdict(spec.sizes), asdict(leader.sizes)
        name = next(name for name in ours if ours[name] != theirs[name])
        raise MergeError(
            f"The sketches differ in {name} ({ours[name]} and {theirs[name]}), for which their "
            f"releases had different defaults. Build both with the same {name}."
        )
    if spec.sizes.exact and leader.basis is not None:
        basis = leader.basis if order is None else leader.basis[order]
    options = replace(spec.options, **_method_options(leader.options))
    return SketchSpec(options, spec.layout, leader.sizes, basis)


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
    return order
