"""The adaptive part: B = QᵀA for some orthonormal Q, where A is centred and Ω was learnt."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._linalg.basis import inner_products
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register

# A Gram matrix resolves the squared singular values above this share of the largest.
_GRAM_RANGE = 1e-11


@register
@dataclass(frozen=True, eq=False)
class Adaptive(Part):
    """B's rows are orthogonal and of falling length, so they are the best directions so far."""

    name = "adaptive"
    fields: ClassVar = {"B": Field("rd")}

    B: Array

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        return cls(leading_rows(block._centered(), 2 * context._spec.sizes.range_size))

    def invariants(self, context: Context) -> dict[str, Any]:
        return {"gram": self.B.T @ self.B}

    def merge(self, other: Self, context: MergeContext) -> Self:
        stack = np.vstack([self.B, other.B, context.mean_correction])
        return replace(
            self, B=leading_rows(stack, 2 * context._spec.sizes.range_size, context.workers)
        )

    def decay(self, factor: float, context: Context) -> Self:
        return replace(self, B=self.B * np.sqrt(factor))


def leading_rows(stack: Array, count: int, workers: int = 1) -> Array:
    """Uᵀ·stack, for U its first `count` left singular vectors. It is a projection in any case."""
    count = min(count, *stack.shape)
    values, vectors = np.linalg.eigh(inner_products(stack.T, stack.T, workers))
    values, vectors = values[::-1], vectors[:, ::-1]
    if not values[count - 1] > _GRAM_RANGE * values[0]:
        vectors = np.linalg.svd(np.asarray(np.linalg.qr(stack.T, mode="r")).T)[0]
    mix, out = np.ascontiguousarray(vectors[:, :count].T), np.empty((count, stack.shape[1]))
    pieces = spans(stack.shape[1], useful_workers(workers, stack.size))
    run_all(lambda a, b: np.matmul(mix, stack[:, a:b], out=out[:, a:b]), pieces)
    return out
