import numpy as np
import pyarrow as pa

from streamsketch.kafka._voters import representatives


def test_messages_speak_for_each_other_only_if_they_fill_the_same_fields_alike():
    usual = {"x": 1.0, "s": "a", "v": [1, 2], "n": {"y": 1}}
    alike = {"x": 2.0, "s": "b", "v": [3, 4], "n": {"y": 2}}
    odd = [{"x": None}, {"s": "n/a"}, {"s": None}, {"v": [1]}, {"n": {"y": None}}]
    rows = [usual, *(usual | each for each in odd), alike]
    edges = np.arange(len(rows) + 1)
    found = [first for _, first in representatives(pa.RecordBatch.from_pylist(rows), edges, 1, ())]
    assert [each.to_pylist()[0] for each in found] == [*rows[:-1], usual]
    assert found[-1] is found[0]
