"""`check_part` passes sound parts, and names the law that a broken one breaks."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import streamsketch as ss
from streamsketch._base.config.registry import PARTS
from streamsketch.parts import Field, Part, check_part
from tests.parts import cases

BUILT_IN = ["moments", "factor", "range", "embedding", "adaptive", "kept", "sample", "entries"]


@pytest.mark.parametrize("name", BUILT_IN)
def test_our_parts_keep_the_laws(name):
    check_part(PARTS[name])


def test_none_of_our_parts_is_left_out():
    ours = {name for name, kind in PARTS.items() if kind.__module__.startswith("streamsketch.")}
    assert ours == set(BUILT_IN)


@pytest.mark.parametrize("kind", cases.PARTS)
def test_users_parts_keep_the_laws(kind):
    check_part(kind)


@dataclass(frozen=True)
class Sums(Part):
    name = "tests:unregistered"
    fields: ClassVar = {"total": Field("d")}
    total: np.ndarray

    @classmethod
    def from_block(cls, block, context):
        return cls(block.weights @ cls.values(block))

    @staticmethod
    def values(block):
        return block.to_numpy()

    def merge(self, other, context):
        return type(self)(self.total + other.total)

    def decay(self, factor, context):
        return type(self)(factor * self.total)


def merge_in_place(self, other, context):
    np.add(self.total, other.total, out=self.total)
    return self


def merge_by_hidden_state(self, other, context):
    return type(self)(self.total + other.total * getattr(self, "hidden", 0))


def hiding(method):
    def hide(*arguments):
        object.__setattr__(part := method(*arguments), "hidden", 1)
        return part

    return hide


CALLS = itertools.count()
BROKEN = [
    ("fields", {"fields": {}}),
    ("fields", {"name": None}),
    ("fields", {"values": lambda block: block.to_numpy()[:, 1:]}),
    ("repeat", {"values": lambda block: block.to_numpy() + next(CALLS)}),
    ("merge", {"merge": lambda self, other, context: self}),
    ("merge", {"merge": Part.merge}),
    ("merge", {"merge": lambda self, other, _: type(self)(list(np.add(self.total, other.total)))}),
    ("merge", {"values": lambda block: (block.to_numpy() - block.mean) ** 2}),
    ("decay", {"decay": lambda self, factor, context: type(self)(factor**2 * self.total)}),
    ("decay", {"decay": lambda self, factor, context: type(self)(list(factor * self.total))}),
    ("decay", {"from_block": classmethod(lambda cls, block, _: cls(block.to_numpy().sum(0)))}),
    ("immutable", {"merge": merge_in_place}),
    ("columns", {"fields": {"total": Field("k")}}),
    ("sparse", {"values": lambda block: block.to_numpy() + block.is_sparse}),
    (
        "save",
        {
            "from_block": classmethod(hiding(Sums.from_block.__func__)),
            "merge": hiding(merge_by_hidden_state),
        },
    ),
]


@pytest.mark.parametrize(("law", "changes"), BROKEN)
def test_a_broken_part_fails_with_the_name_of_the_law(law, changes):
    check_part(Sums)
    with pytest.raises(AssertionError, match=f'Broken breaks the "{law}" law'):
        check_part(type("Broken", (Sums,), changes))


def test_a_part_that_claims_to_take_nan_is_given_some():
    def values(block):
        return np.asarray_chkfinite(block.to_numpy())

    check_part(type("Strict", (Sums,), {"values": values}))
    with pytest.raises(AssertionError, match="NaN"):
        check_part(type("Strict", (Sums,), {"values": values, "takes_nan": True}))


def test_a_part_that_gives_only_nan_does_not_pass_for_agreeing_with_itself():
    with pytest.raises(AssertionError, match="total is all NaN"):
        check_part(type("Careless", (Sums,), {"takes_nan": True}))


def test_the_data_and_the_tolerance_can_be_chosen(rng):
    logs = type("Logs", (Sums,), {"values": lambda block: np.log(block.to_numpy())})
    check_part(logs, rng.uniform(1, 2, (8, 2)))
    rough = type("Rough", (Sums,), {"values": lambda block: block.to_numpy() + 1e-7 / len(block)})
    check_part(rough, rtol=1e-6)
    with pytest.raises(AssertionError, match="merge"):
        check_part(rough, rtol=1e-12)
    with pytest.raises(ss.SketchError, match="at least 8 rows"):
        check_part(Sums, np.ones((3, 2)))
