import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import streamsketch as ss
from streamsketch._base import config as _config
from streamsketch._columns.hashed import hashes
from streamsketch._sketch.state.state import State
from streamsketch.kafka._columns import voted_layout

PAIRS = pa.map_(pa.int32(), pa.float64())
LONG = pa.table({"u": [9, 9, 9, 2, 5, 5], "f": list("cabbac"), "r": [1, 2, 3, 4, 5, 6]})
KEYS = {"row": "u", "column": "f", "value": "r"}


def held(sketch):
    return np.vstack([rows.values.to_array() for rows in sketch._current().buffer])


def test_the_hash_has_murmurs_known_answers():
    text = ["skipped", "", "hello", "The quick brown fox jumps over the lazy dog"]
    assert hashes(pa.array(text, pa.large_string())[1:]).tolist() == [0, 0x248BFA47, 0x2E4FF723]


def test_hashed_lists_equal_scikit_learns():
    extraction = pytest.importorskip("sklearn.feature_extraction")
    words = [["a", "bb", "a", "ccc"], [], ["dddd", "naïve", "日本語", ""]]
    expected = extraction.FeatureHasher(13, input_type="string").transform(words).toarray()
    assert_array_equal(held(ss.ingest(pa.table({"w": words}), hashed={"w": 13})), expected)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([[(1, 9)], [(2, 5), (0, 1)], None, []], PAIRS),
        pa.array([None, {"0": 1, "2": 5}, None, {}]),
        pa.array(
            [None, {"indices": [2, 0], "values": [5, 1]}, None, {"indices": [], "values": []}]
        ),
        pa.array([None, {"values": [1, 0, 5]}, None, {"size": 3, "indices": [], "values": []}]),
    ],
)
def test_sparse_columns_are_read_with_null_as_a_gap(column):
    with pytest.warns(ss.SketchWarning, match="Dropped 1 row"):
        sketch = ss.ingest(pa.table({"v": column[1:]}), sparse={"v": 3})
    assert_array_equal(held(sketch), [[1, 0, 5], [0, 0, 0]])


@pytest.mark.parametrize(
    ("vector", "message"),
    [
        ({"indices": [3], "values": [1]}, "index 3 in row 0"),
        ({"indices": [-1], "values": [1]}, "index -1"),
        ({"indices": [0, 1], "values": [1]}, "2 indices and 1 values"),
        ({"size": 4, "indices": [0], "values": [1]}, "size 4"),
        ({7: 1.0}, "index 7"),
    ],
)
def test_malformed_sparse_vectors_are_refused(vector, message):
    sketch = ss.Sketch().update({"v": {"size": 3, "indices": [1], "values": [1]}})
    with pytest.raises(ss.DataError, match=message):
        sketch.update({"v": vector})


def test_struct_fields_are_columns_in_files_and_dicts(tmp_path):
    rows = [{"a": {"b": 1, "c": {"d": 2, "e": 3}, "s": "x"}, "m": {"w": 2}}, {"m": {"w": 1}}]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "rows.parquet")
    sketch = ss.ingest(tmp_path, exclude=["a.c.e"], weight="m.w", missing="zero")
    assert (sketch.columns, sketch.ignored_columns) == (("a.b", "a.c.d"), ("a.s",))
    assert_array_equal(held(sketch), [[1, 2], [0, 0]])
    timed = ss.Sketch(columns=["a.c"], half_life=1).update(rows[0], time="m.w")
    with pytest.warns(ss.SketchWarning, match="Dropped 1 row"):
        timed.update({"a": None}, time=3)
    assert (timed.columns, timed.info()["time"]) == (("a.c.d", "a.c.e"), 3)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_long_rows_may_span_batches(size):
    rows = ss.from_long(iter(LONG.to_batches(size)), **KEYS, columns=list("abc"))
    assert_array_equal(held(ss.ingest(rows)), [[2, 3, 1], [0, 4, 0], [5, 0, 6]])
    assert rows.row_ids.to_pylist() == [9, 2, 5]


def test_long_rows_that_are_not_together_are_refused_unless_sorted(tmp_path):
    pq.write_table(LONG.take([0, 1, 3, 4, 5, 2]), tmp_path / "long.parquet", row_group_size=2)
    with pytest.raises(ss.DataError, match="u 9 are not together"):
        ss.ingest(ss.from_long(tmp_path, **KEYS))
    rows = ss.from_long(tmp_path, **KEYS, sort=True)
    assert (rows.row_ids.to_pylist(), rows.columns) == ([2, 5, 9], ("a", "b", "c"))
    assert_array_equal(held(ss.ingest(rows)), [[0, 4, 0], [5, 0, 6], [2, 3, 1]])


def test_repeated_long_entries_are_counted_or_refused():
    twice = LONG.take([0, 0])
    assert_array_equal(held(ss.ingest(ss.from_long(twice, row="u", column="f"))), [[2]])
    with pytest.raises(ss.DataError, match="more than one entry"):
        ss.ingest(ss.from_long(twice, **KEYS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hashed": {"w": 2**40}}, r"hashed\['w'\] must be at most"),
        ({"hashed": {"w": 2**24}}, "GiB.*hashed"),
        ({"hashed": {"w": 10**6}, "rank": 5000}, "GiB.*Lower rank"),
        ({"hashed": {"w": 10**4}, "sample_size": 10**6}, "GiB.*Lower sample_size"),
        ({"entry_size": 2**30}, "GiB.*Lower entry_size"),
    ],
)
def test_sizes_that_cannot_fit_are_refused(options, message, monkeypatch):
    monkeypatch.setattr(_config.memory, "state_limit", lambda: 2**31)
    with pytest.raises(ss.SketchError, match=message):
        ss.Sketch(**options).update({"w": "a"})


@pytest.mark.parametrize("options", [{"sample_size": 10**5}, {"exact": False}])
def test_a_file_whose_sizes_cannot_fit_is_refused(options, monkeypatch):
    saved = ss.Sketch(hashed={"w": 100}, **options).update({"w": "a"}).to_bytes()
    monkeypatch.setattr(_config.memory, "state_limit", lambda: 2**20)
    with pytest.raises(ss.FormatError, match="GiB"):
        ss.Sketch.from_bytes(saved)


def test_kafkas_vote_keeps_the_weight_encodings_and_rare_fields():
    rows = [{"c": "a", "w": 1, "n": {"x": 1, "rare": k or None}} for k in (0, 0, 1)]
    options = _config.Options.checked(weight="w", categories={"c": ["a"]}, missing="mean")
    layout = voted_layout([(pa.RecordBatch.from_pylist(rows), np.arange(3))], State(options), None)
    assert (sorted(layout.columns), layout.weight) == (["c=a", "n.rare", "n.x"], "w")
