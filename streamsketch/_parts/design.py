"""What is fixed about a sketch once it has seen its columns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsketch._columns.layout import Layout
from streamsketch._columns.matching import Matcher
from streamsketch._columns.weights import WeightReader
from streamsketch._config import Options, Plan
from streamsketch._operators.addresses import Streams, column_streams
from streamsketch._operators.choice import Operator, column_operator
from streamsketch._operators.dense import Independent
from streamsketch._operators.sparse import Scatter
from streamsketch._types import Array


@dataclass(frozen=True, eq=False)
class Design:
    options: Options
    layout: Layout
    plan: Plan
    # The Ω that an earlier pass over the data found, in place of a random one.
    basis: Array | None = None
    # Where this design has indicators of gaps after the d columns: the one without them.
    plain: "Design | None" = None

    @cached_property
    def width(self) -> int:
        return self.layout.width

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.layout, self.options.missing)

    @cached_property
    def weights(self) -> WeightReader:
        return WeightReader(self.layout, self.options.missing)

    def widened(self, count: int) -> "Design":
        """The design that the parts see where `count` columns have indicators."""
        if not count:
            return self
        last = self.__dict__.get("_widened")
        if last is None or last.width != self.width + count:
            layout = Layout((*self.layout.columns, *(f"\0gap {i}" for i in range(count))))
            last = self.__dict__["_widened"] = replace(self, layout=layout, plain=self)
        return last

    @property
    def needs_addresses(self) -> bool:
        options = self.options
        keeps_rows = options.keep_q or options.sample_size or options.entry_size
        return bool(keeps_rows or self.plan.embedding_size)

    @property
    def embedding_stream(self) -> str:
        """A `basis` depends on the first pass's S, so the last pass needs another."""
        return "embedding" if self.basis is None else "embedding/last"

    @cached_property
    def omega(self) -> Array | Operator:
        """Ω, d × l, in the form that the kernels take."""
        if self.plain is not None:
            zeros, omega = ((0, self.width - self.plain.width), (0, 0)), self.plain.omega
            if isinstance(omega, Scatter):
                return Scatter(
                    np.pad(omega.targets, zeros), np.pad(omega.values, zeros), omega.size
                )
            return np.pad(self.plain.omega_matrix, zeros)
        if self.basis is not None:
            return self.basis
        options, names = self.options, self.layout.columns
        omega = column_operator(
            options.operator, options.seed, "range", names, self.plan.range_size
        )
        return omega.to_array() if isinstance(omega, Independent) else omega

    @cached_property
    def omega_matrix(self) -> Array:
        return self.omega if isinstance(self.omega, np.ndarray) else self.omega.to_array()

    @cached_property
    def adaptive_streams(self) -> Streams:
        return column_streams(self.options.seed, "adaptive", self.layout.columns)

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
        return max(min(2**17, 2**27 // self.width), self.plan.short_rows, 256)

    @property
    def stage_rows(self) -> int:
        """Small batches wait until there are this many rows."""
        if self.plan.exact:
            return max(min(2**14, 2**18 // self.width), 4 * self.width)
        return max(min(2**14, 2**25 // self.width), self.plan.short_rows, 256)

    def adaptive_rows(self, folded: int) -> int:
        """The size of the adaptive block that follows `folded` rows. Early ones teach Ω most."""
        most = max(1024, min(2**14, 2**25 // self.width))
        return max(min(max(folded, 2048), most), 4 * self.plan.range_size)
