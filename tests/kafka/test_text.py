"""JSON messages whose numbers come in strings, or among placeholders."""

import json

import numpy as np
import pytest

import streamsketch as ss
from streamsketch._base.config import Options
from streamsketch._columns.matching import Matcher
from streamsketch._sketch.state.state import State
from streamsketch.kafka._columns import voted_layout
from streamsketch.kafka._formats.json_rows import decode_json


def decoded(prices):
    result = decode_json([json.dumps({"n": 1, "price": price}).encode() for price in prices])
    assert not result.failures
    return result.batches


def test_strings_of_numbers_are_left_out_with_a_warning():
    with pytest.warns(ss.SketchWarning, match="'price' holds numbers written as text"):
        assert voted_layout(decoded(["0.5", "2"]), State(Options()), None).columns == ("n",)


@pytest.mark.parametrize("together", [True, False])
def test_a_value_does_not_depend_on_the_messages_beside_it(together):
    prices = ["n/a", 1, 2.5, 3, 4, "0.5", "$1,234.50"]
    batches = decoded(prices) if together else [pair for p in prices for pair in decoded([p])]
    matcher = Matcher(voted_layout(batches, State(Options()), None), "drop")
    read = np.concatenate([matcher.read(batch).to_array()[:, 1] for batch, _ in batches])
    np.testing.assert_array_equal(read, [np.nan, 1, 2.5, 3, 4, 0.5, 1234.5])
