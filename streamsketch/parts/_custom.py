"""Running users' parts. Each is kept with the moments of its own rows, for `mean_correction`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsketch._base.config import check_bytes
from streamsketch._base.config.registry import PARTS
from streamsketch._base.errors import listing, warn
from streamsketch._base.types import Array
from streamsketch._columns.missing import Suspects, flagged_rows
from streamsketch._columns.rows import Rows
from streamsketch._linalg.sparse import Sparse, as_block
from streamsketch.parts._block import Block, Context
from streamsketch.parts._moments import Moments
from streamsketch.parts._part import Part, checked
from streamsketch.parts._spec import SketchSpec
from streamsketch.parts._summary import Summary

# So that `to_numpy` takes 32 MB at most, however long or wide a block is.
_BLOCK_NUMBERS = 2**22
_NOTABLE_BYTES = 2**26


def summarize(kind: type[Part], rows: Rows, spec: SketchSpec, workers: int) -> Summary:
    block, context = Block(rows, spec.options.seed), Context(spec, workers, {})
    part = kind.from_block(block, context)
    return Summary({Moments.name: Moments.from_block(block, context)} | {kind.name: part})


@dataclass(frozen=True, eq=False)
class CustomParts:
    summaries: dict[str, Summary] = field(default_factory=dict)
    # Under missing="mean": the rows with missing values, for the parts that need the final means.
    incomplete: tuple[Rows, ...] = ()

    def parts(self) -> list[Part]:
        return [part for summary in self.summaries.values() for part in summary.values()]

    def with_rows(self, rows: Rows, spec: SketchSpec, workers: int) -> "CustomParts":
        if not (kinds := [PARTS[name] for name in spec.options.parts]):
            return self
        complete, incomplete = rows, self.incomplete
        waiting = [kind.__name__ for kind in kinds if not kind.takes_nan]
        if spec.options.missing == "mean" and waiting and len(flagged := flagged_rows(rows.values)):
            complete = _taken(rows, np.setdiff1d(np.arange(len(rows)), flagged))
            incomplete += (_taken(rows, flagged),)
            _check_growth(self.incomplete, incomplete, waiting)
        summaries = dict(self.summaries)
        for kind in kinds:
            _add(summaries, kind, rows if kind.takes_nan else complete, spec, workers)
        return CustomParts(summaries, incomplete)

    def completed(self, name: str, means: Array, spec: SketchSpec, workers: int) -> Part:
        """The part of all the rows, given each column's final mean."""
        kind, summaries = PARTS[name], dict(self.summaries)
        for rows in () if kind.takes_nan else self.incomplete:
            missing = Suspects.of(rows.values, np.float64)
            filled = replace(rows, values=missing.filled(means[missing.columns]))
            _add(summaries, kind, filled, spec, workers)
        return checked(summaries[name][name], kind, spec.width)

    def merge(self, other: "CustomParts", spec: SketchSpec, workers: int) -> "CustomParts":
        summaries = other.summaries | self.summaries
        for name in self.summaries.keys() & other.summaries.keys():
            summaries[name] = self.summaries[name].merge(other.summaries[name], spec, workers)
            checked(summaries[name][name], PARTS[name], spec.width)
        return CustomParts(summaries, self.incomplete + other.incomplete)

    def decay(self, factor: float, spec: Any) -> "CustomParts":
        summaries = {name: each.decay(factor, spec) for name, each in self.summaries.items()}
        for name, summary in summaries.items():
            checked(summary[name], PARTS[name], spec.width)
        return CustomParts(summaries, tuple(rows.decay(factor) for rows in self.incomplete))

    def reorder(self, order: Array) -> "CustomParts":
        summaries = {name: each.reorder(order) for name, each in self.summaries.items()}
        return CustomParts(summaries, tuple(rows.reorder(order) for rows in self.incomplete))


NO_CUSTOM_PARTS = CustomParts()


def _add(
    summaries: dict[str, Summary], kind: type[Part], rows: Rows, spec: SketchSpec, workers: int
) -> None:
    for block in _blocks(kind, rows):
        total = summarize(kind, block, spec, workers)
        checked(total[kind.name], kind, spec.width)
        if kind.name in summaries:
            total = summaries[kind.name].merge(total, spec, workers)
            checked(total[kind.name], kind, spec.width)
        summaries[kind.name] = total


def _taken(rows: Rows, positions: Array) -> Rows:
    values = rows.values
    taken = values.csr[positions] if isinstance(values, Sparse) else values.take(positions)
    return replace(rows, passthrough=None).where(positions, as_block(taken))


def _check_growth(before: tuple[Rows, ...], after: tuple[Rows, ...], waiting: list[str]) -> None:
    old, new = (sum(rows.nbytes for rows in held) for held in (before, after))
    what = f'Keeping the rows with missing values for {listing(waiting)} under missing="mean"'
    fix = 'Use missing="drop" or missing="zero", or let the part deal with NaN and set takes_nan'
    check_bytes(what, new, fix)
    if old <= _NOTABLE_BYTES < new:
        warn(f"{what} takes over {_NOTABLE_BYTES // 2**20} MiB, and grows with the rows. {fix}.")


def _blocks(kind: type[Part], rows: Rows) -> Iterator[Rows]:
    stays_sparse = kind.takes_sparse and isinstance(rows.values, Sparse)
    step = max(1, len(rows) if stays_sparse else _BLOCK_NUMBERS // rows.values.shape[1])
    return (rows.slice(start, start + step) for start in range(0, len(rows), step))
