"""Dense operators with independent entries, made a few inputs at a time."""

from dataclasses import dataclass, replace

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.dense_entries import gaussians, rademachers
from streamsketch._linalg.operators.streams import Streams


@dataclass(frozen=True, eq=False)
class Independent:
    """An inputs × size operator of N(0, 1/size) entries, or else of ±1/√size."""

    streams: Streams
    size: int
    is_gaussian: bool
    scales: Array | None = None

    def scaled(self, scales: Array | None) -> "Independent":
        return replace(self, scales=scales)

    def write(self, inputs: Array, out: Array) -> None:
        """Write the rows at the positions `inputs` to `out`."""
        (gaussians if self.is_gaussian else rademachers)(*self.streams.at(inputs), out)
        if self.scales is not None:
            out *= self.scales[inputs, None]

    def to_array(self) -> Array:
        matrix = np.empty((len(self.streams.keys), self.size))
        self.write(np.arange(len(matrix)), matrix)
        return matrix
