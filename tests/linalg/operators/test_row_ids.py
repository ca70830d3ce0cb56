import hashlib

import numpy as np
from numpy.testing import assert_array_equal

from streamsketch._linalg.operators.streams import RowIds, column_streams


def documented_hash(text):
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=8).digest(), "<i8")[0]


def test_a_rows_stream_is_keyed_by_seed_part_and_source_and_counted_by_offset():
    streams = RowIds.run("café", 2**40, 2).streams(7, "embedding")
    assert_array_equal(
        streams, [[documented_hash("7/embedding/café")] * 2, [2**40, 2**40 + 1], [0, 0]]
    )


def test_a_columns_stream_is_keyed_by_seed_and_part_and_counted_by_name():
    streams = column_streams(7, "range", ["b", "a"])
    names = [documented_hash("b"), documented_hash("a")]
    assert_array_equal(streams, [[documented_hash("7/range")] * 2, names, [0, 0]])


def test_stacking_and_slicing_keep_each_rows_address():
    first = RowIds.stack([RowIds.run("a", 5, 2), RowIds.run("b", 0, 1)])
    second = RowIds.stack([RowIds.run("b", 9, 1), RowIds.run("a", 0, 1)])
    assert RowIds.stack([first, second])[1:].to_arrow().to_pydict() == {
        "_source": ["a", "b", "b", "a"],
        "_offset": [6, 0, 9, 0],
    }
