"""The exact method: the triangular factor of the centred rows, as in tall-skinny QR."""

from dataclasses import replace

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.types import Array
from streamsketch._columns.missing import LARGEST
from streamsketch._columns.rows import Rows
from streamsketch._linalg.products import Measures
from streamsketch._linalg.triangular import triangular_factor
from streamsketch._sketch.methods.method import MOST_BUFFER_ROWS, Known, Method
from streamsketch._sketch.methods.reads import NonFiniteBlock
from streamsketch.parts import Part
from streamsketch.parts._factor import Factor
from streamsketch.parts._kept import Chunk, KeptRange
from streamsketch.parts._moments import Moments
from streamsketch.parts._spec import SketchSizes
from streamsketch.parts._summary import Summary


class ExactMethod(Method):
    exact = True

    @staticmethod
    def sizes_for(options: Options, width: int) -> SketchSizes:
        return SketchSizes(min(options.rank, width), True, 0, 0, 0)

    @staticmethod
    def state_rows(sizes: SketchSizes, width: int) -> int:
        if sizes.range_size or sizes.embedding_size or sizes.short_rows or sizes.adaptive:
            raise ValueError("its exact part has the sizes of a random one")
        return width

    def own_parts(self) -> list[type[Part]]:
        return [Factor]

    def block_sizes(self) -> tuple[int, int]:
        # A merge costs as much as d rows do, so a block has several times that many.
        width = self.width
        return max(min(MOST_BUFFER_ROWS, 2**18 // width), 4 * width), max(
            2**24 // width, 16 * width
        )

    def update(
        self, held: Summary | None, rows: Rows, shift: Array, workers: int, in_place: bool
    ) -> Summary:
        R, minimum, maximum = triangular_factor(rows.values, shift, rows.sqrt_weights, workers)
        if not (np.isfinite(R).all() and max(-minimum.min(), maximum.max()) <= LARGEST):
            raise NonFiniteBlock
        # The column of ones takes the mean into the first row, and leaves the centred factor below.
        centred = R[1:, 1:].copy()
        moments = Moments.of(rows, shift, Measures(R[0, 0] * R[0, 1:], 0 * shift, minimum, maximum))
        moments = replace(moments, squares=np.einsum("ij,ij->j", centred, centred))
        kept = None
        if self.options.keep_q:
            chunk = Chunk(rows.values.to_array() - shift, rows.all_weights(), rows.row_ids)
            kept = KeptRange(shift, (chunk,), identity=True)
        return Summary.of(moments, Factor(centred), kept)

    def known_rows(self, summary: Summary) -> Known:
        return Known(summary.part(Factor).R)
