"""What is fixed about a sketch once it has seen its columns."""

from dataclasses import dataclass
from functools import cached_property

from streamsketch._columns.layout import Layout
from streamsketch._columns.matching import Matcher
from streamsketch._config import Options, Plan
from streamsketch._operators.addresses import column_streams
from streamsketch._operators.sparse import Scatter, sparse_sign
from streamsketch._types import Array


@dataclass(frozen=True, eq=False)
class Design:
    options: Options
    layout: Layout
    plan: Plan

    @cached_property
    def width(self) -> int:
        return self.layout.width

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.layout, self.options.missing)

    @property
    def needs_addresses(self) -> bool:
        return self.options.keep_q or not self.plan.exact

    @cached_property
    def omega(self) -> Scatter:
        """Ω, d × l, in the form that the kernels take."""
        streams = column_streams(self.options.seed, "range", self.layout.columns)
        return sparse_sign(streams, self.plan.range_size)

    @cached_property
    def omega_matrix(self) -> Array:
        return self.omega.to_array()

    def times_omega(self, rows: Array) -> Array:
        """rows·Ω, where the exact path takes Ω = I."""
        if self.plan.exact:
            return rows
        return rows @ self.omega_matrix if self.plan.range_size else rows[..., :0]

    @property
    def block_rows(self) -> int:
        """The most rows folded at once: enough to amortise a pass over the state."""
        if self.plan.exact:
            return max(2**24 // self.width, 16 * self.width)
        return max(min(2**15, 2**27 // self.width), self.plan.short_rows, 256)

    @property
    def stage_rows(self) -> int:
        """Small batches wait until there are this many rows."""
        if self.plan.exact:
            return max(min(2**14, 2**18 // self.width), 4 * self.width)
        return max(min(2**14, 2**25 // self.width), self.plan.short_rows, 256)
