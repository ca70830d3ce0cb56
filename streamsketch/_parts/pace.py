"""How many rows wait, and how many are folded at once."""

from typing import NamedTuple

from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Sparse
from streamsketch._parts.design import Design


class Pace(NamedTuple):
    """The design's block sizes, fitted to the rows that a sketch has so far."""

    design: Design
    stage: tuple[Rows, ...]
    n_staged: int
    n_folded: int

    @property
    def stage_rows(self) -> int:
        """Staged rows are folded once there are this many."""
        design = self.design
        if not design.plan.adaptive:
            return self._rows_for(self.stage[-1]) if self.stage else design.stage_rows
        size = design.adaptive_rows(self.n_folded)
        if self.n_staged < size or not any(isinstance(r.values, Sparse) for r in self.stage):
            return size
        # Sparse rows must repay work on all d columns. The first `size` say how many can wait.
        stored, left = 0, size
        for rows in self.stage:
            stored += rows.values.size_of_first(min(left, len(rows)))
            left -= min(left, len(rows))
        return max(size, min(2**17, 2**22 * size // (stored or 1)))

    def _rows_for(self, rows: Rows) -> int:
        """Sparse rows are small, so more of them wait."""
        affordable = min(2**14, 2**23 * len(rows) // (rows.values.size or 1))
        return max(self.design.stage_rows, affordable if isinstance(rows.values, Sparse) else 0)

    def next_block(self, waiting: int) -> int:
        """How many of `waiting` rows to add at once."""
        if self.design.plan.adaptive:
            # These blocks end at fixed counts of rows, so that batch sizes cannot show.
            return min(waiting, max(1, self.stage_rows - self.n_staged))
        return -(-waiting // -(-waiting // self.design.block_rows))

    def folds_at_once(self, rows: Rows) -> bool:
        """Whether a block can skip the stage."""
        if self.design.plan.adaptive:
            return len(rows) == self.stage_rows and not (
                self.stage or isinstance(rows.values, Sparse)
            )
        return len(rows) >= max(self._rows_for(rows) // 2, self.design.plan.short_rows)
