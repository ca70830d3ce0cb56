"""All the parts of one set of rows, together."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from streamsketch._parts.adaptive import Adaptive
from streamsketch._parts.design import Design
from streamsketch._parts.embedding import Embedding
from streamsketch._parts.entry_sample import EntrySample
from streamsketch._parts.factor import Factor
from streamsketch._parts.kept import KeptRange
from streamsketch._parts.moments import Moments
from streamsketch._parts.part import Joint, Part, Recolumning
from streamsketch._parts.range import Range
from streamsketch._parts.row_sample import RowSample
from streamsketch._types import Array

# The names are those in sketch files.
PART_TYPES: dict[str, type[Part]] = {
    "moments": Moments,
    "factor": Factor,
    "range": Range,
    "embedding": Embedding,
    "kept": KeptRange,
    "adaptive": Adaptive,
    "sample": RowSample,
    "entries": EntrySample,
}


def part_names(design: Design) -> set[str]:
    """The parts that a sketch of this design has once it has folded any rows."""
    plan = design.plan
    present = {
        "moments": True,
        "factor": plan.exact,
        "range": plan.range_size and not plan.adaptive,
        "adaptive": plan.adaptive,
        "embedding": plan.embedding_size,
        "kept": design.options.keep_q,
        "sample": design.options.sample_size,
        "entries": design.options.entry_size,
    }
    return {name for name, wanted in present.items() if wanted}


@dataclass(frozen=True, eq=False)
class Summary:
    moments: Moments
    factor: Factor | None = None
    range: Range | None = None
    embedding: Embedding | None = None
    kept: KeptRange | None = None
    adaptive: Adaptive | None = None
    sample: RowSample | None = None
    entries: EntrySample | None = None

    def parts(self) -> dict[str, Any]:
        present = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: part for name, part in present if part is not None}

    def _each(self, change: Callable[[Part], Any]) -> "Summary":
        return Summary(**{name: change(part) for name, part in self.parts().items()})

    def merged(self, other: "Summary", design: Design, workers: int) -> "Summary":
        """These rows followed by `other`'s. A part that only one side has is taken as it is."""
        parts = self.parts()
        joint = Joint(design, self.moments.gap(other.moments), parts, workers)
        for name, part in other.parts().items():
            parts[name] = parts[name].merged(part, joint) if name in parts else part
        return Summary(**parts)

    def decayed(self, factor: float, design: Design) -> "Summary":
        parts = self.parts()
        if self.embedding is not None:
            # The first rows chose the shift, and the stream may since have moved far from it.
            parts["embedding"] = self.embedding.rebased(self.moments.mean, design)
        return Summary(**parts)._each(lambda part: part.decayed(factor))

    def reordered(self, order: Array) -> "Summary":
        return self._each(lambda part: part.reordered(order))

    def recolumned(self, change: Recolumning) -> "Summary":
        return self._each(lambda part: part.recolumned(change))
