"""Parts as users would write them, and what NumPy says they should hold.

A golden file holds some of these parts, so their names and fields must stay.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch.parts import Field, Part, register


@register
@dataclass(frozen=True)
class Cubes(Part):
    name = "acme:cubes"
    fields = {"total": Field("d")}  # noqa: RUF012
    total: np.ndarray

    @classmethod
    def from_block(cls, block, context):
        return cls(block.weights @ block.to_numpy() ** 3)

    def merge(self, other, context):
        return Cubes(self.total + other.total)

    def decay(self, factor, context):
        return Cubes(factor * self.total)


@register
@dataclass(frozen=True)
class Scatter(Part):
    name = "tests:scatter"
    fields: ClassVar = {"matrix": Field("dd")}
    matrix: np.ndarray

    @classmethod
    def from_block(cls, block, context):
        return cls(sum((tile.T * weights) @ tile for tile, weights in block.centered_tiles()))

    def merge(self, other, context):
        step = context.mean_correction
        return Scatter(self.matrix + other.matrix + np.outer(step, step))

    def decay(self, factor, context):
        return Scatter(factor * self.matrix)


@register
@dataclass(frozen=True)
class Tally(Part):
    name = "tests:tally"
    fields: ClassVar = {"signs": Field("ds"), "has_zero": Field("d")}
    takes_sparse = True
    signs: np.ndarray
    has_zero: np.ndarray
    count: int
    weight: float
    has_negative: bool

    @classmethod
    def from_block(cls, block, context):
        A = block.to_sparse()
        signs = np.column_stack([(A < 0).sum(axis=0), (A > 0).sum(axis=0)]).astype(np.uint32)
        has_zero = signs.sum(axis=1) < len(block)
        return cls(signs, has_zero, len(block), block.weights.sum(), bool(signs[:, 0].any()))

    def merge(self, other, context):
        return Tally(
            self.signs + other.signs,
            self.has_zero | other.has_zero,
            self.count + other.count,
            self.weight + other.weight,
            self.has_negative or other.has_negative,
        )

    def decay(self, factor, context):
        return Tally(self.signs, self.has_zero, self.count, factor * self.weight, self.has_negative)


@register
@dataclass(frozen=True)
class Lottery(Part):
    """The row with the least random number, and each column's own random number."""

    name = "tests:lottery"
    fields: ClassVar = {"row": Field("d"), "labels": Field("d")}
    draw: float
    row: np.ndarray
    labels: np.ndarray

    @classmethod
    def from_block(cls, block, context):
        draws = block.random(cls.name)
        return cls(draws.min(), block.to_numpy()[draws.argmin()], context.random(cls.name))

    def merge(self, other, context):
        return self if self.draw <= other.draw else other

    def decay(self, factor, context):
        return self


PARTS = [Cubes, Scatter, Tally, Lottery]


def assert_holds(sketch, A, weights=None):
    weights = np.ones(len(A)) if weights is None else weights
    centred = A - np.average(A, axis=0, weights=weights)
    assert_allclose(sketch.part(Cubes).total, weights @ A**3, rtol=1e-9, atol=1e-9)
    assert_allclose(sketch.part(Scatter).matrix, (centred.T * weights) @ centred, 1e-9, 1e-8)
    tally = sketch.part(Tally)
    signs = np.column_stack([(A < 0).sum(axis=0), (A > 0).sum(axis=0)]).astype(np.uint32)
    assert_array_equal(tally.signs, signs, strict=True)
    assert_array_equal(tally.has_zero, (A == 0).any(axis=0), strict=True)
    assert (type(tally.count), tally.count) == (int, len(A))
    assert tally.has_negative is bool((A < 0).any())
    assert_allclose(tally.weight, weights.sum())
    assert np.isclose(A, sketch.part(Lottery).row).all(axis=1).any()


def local_part():
    """A class that no worker can import, so that it has to travel by value."""

    @register
    @dataclass(frozen=True)
    class Sums(Part):
        name = "tests:sums"
        fields: ClassVar = {"total": Field("d")}
        total: np.ndarray

        @classmethod
        def from_block(cls, block, context):
            return cls(block.weights @ block.to_numpy())

        def merge(self, other, context):
            return Sums(self.total + other.total)

        def decay(self, factor, context):
            return Sums(factor * self.total)

    return Sums
