import datetime
import decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.storage import container
from streamsketch.finalize._sample import kept_rows


def named(start, stop):
    rows = range(start, stop)
    return pa.table({"name": [f"row {i}" for i in rows], "id": rows, "x": [i + 0.5 for i in rows]})


def revived(sketch):
    return ss.Sketch.from_bytes(sketch.to_bytes())


def assert_aligned(table, size):
    offsets = table["_offset"].to_pylist()
    assert len(offsets) == size and offsets == sorted(offsets)
    assert table["name"].to_pylist() == [f"row {i}" for i in offsets]
    assert table["id"].to_pylist() == offsets
    assert table["x"].to_pylist() == [i + 0.5 for i in offsets]


FORMS = {
    "table": lambda table: [table],
    "pandas": lambda table: [table.to_pandas()],
    "polars": lambda table: [pytest.importorskip("polars").from_arrow(table)],
    "small batches": lambda table: table.to_batches(100),
    "dicts": lambda table: [*table[:100].to_pylist(), table[100:]],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("by", ["leverage", "uniform"])
def test_kept_rows_show_their_ignored_and_excluded_columns(form, by):
    sketch = ss.Sketch(source="s", exclude=["id"], sample_size=900, sample_by=by)
    for batch in FORMS[form](named(0, 20_000)):
        sketch.update(batch)
    table = finalize.sample(revived(sketch))
    assert table.column_names == ["name", "id", "x", "_weight", "_source", "_offset"]
    assert_aligned(table, 900)


def test_rows_from_files_name_their_file_and_keep_their_other_columns(tmp_path):
    for name in "ab":
        pq.write_table(named(0, 500), tmp_path / f"{name}.parquet", row_group_size=200)
    table = finalize.sample(ss.ingest(tmp_path, columns=["x"], sample_size=1000))
    assert [source[-9:] for source in table["_source"].to_pylist()[499:501]] == [
        "a.parquet",
        "b.parquet",
    ]
    assert_aligned(table[500:], 500)


def test_dropped_and_replayed_rows_do_not_shift_the_other_columns():
    table = named(0, 100)
    gappy = table.set_column(2, "x", [[None if i % 10 == 0 else i + 0.5 for i in range(100)]])
    sketch = ss.Sketch(source="s", exclude=["id"], sample_size=100).update(table[41:48], offset=41)
    with pytest.warns(ss.SketchWarning, match="Dropped 10"):
        sketch.update(gappy, offset=0)
    assert_aligned(finalize.sample(sketch), 90)


@pytest.mark.parametrize("width", [3, 300])
def test_an_array_keeps_its_excluded_column_after_its_buffer_is_reused(width):
    A = np.asfortranarray(np.random.default_rng(0).standard_normal((50, width)))
    expected, sketch = A.copy(), ss.Sketch(exclude=[0], sample_size=50).update(A)
    A[:] = 0
    assert_array_equal(np.column_stack(finalize.sample(revived(sketch)).columns[:width]), expected)


WORDS = ["a word too long to be held inline", None, "b"]
TYPES = {
    "dictionary": pa.array(WORDS).dictionary_encode(),
    "view": pa.array(WORDS, pa.string_view()),
    "binary view": pa.array([b"a", None, b"b"], pa.binary_view()),
    "runs": pa.RunEndEncodedArray.from_arrays([2, 3], ["a", "b"]),
    "struct of views": pa.array([{"a": w} for w in WORDS], pa.struct({"a": pa.string_view()})),
    "list of views": pa.array([WORDS, None, []], pa.list_(pa.string_view())),
    "list view": pa.array([WORDS, None, []], pa.list_view(pa.string())),
    "map": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int8())),
    "union": pa.UnionArray.from_sparse(
        pa.array([0, 1, 0], pa.int8()), [pa.array([1, 2, 3]), pa.array(["a", "b", "c"])]
    ),
    "uuid": pa.array([bytes(16), None, b"a" * 16], pa.uuid()),
    "time": pa.array([datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC), None, None]),
    "decimal": pa.array([decimal.Decimal("1.25"), None, decimal.Decimal(3)]),
    "large id": pa.array([2**64 - 1, None, 1], pa.uint64()),
    "null": pa.nulls(3),
}


@pytest.mark.parametrize("kind", TYPES)
def test_other_columns_of_any_type_survive_merging_and_saving(kind):
    table = pa.table({"other": TYPES[kind], "x": [1.0, 2.0, 3.0]})
    sketch, other = (ss.Sketch(source=s, columns=["x"], sample_size=9).update(table) for s in "ab")
    sketch = revived(revived(sketch).merge(revived(other)).update(table))
    assert finalize.sample(sketch)["other"].to_pylist() == TYPES[kind].to_pylist() * 3


@pytest.mark.parametrize("kind", ["union", "uuid", "struct of views", "map"])
def test_a_batch_may_lack_a_column_of_any_type(kind):
    sketch = ss.Sketch(source="s", columns=["x"], sample_size=9).update({"x": 1.0})
    sketch = revived(sketch).update(pa.table({"other": TYPES[kind], "x": [1.0, 2.0, 3.0]}))
    assert finalize.sample(sketch)["other"].to_pylist() == [None, *TYPES[kind].to_pylist()]


def test_batches_whose_other_columns_differ_lose_nothing():
    sketch = ss.Sketch(columns=["x"], sample_size=9)
    sketch.update({"x": 1, "id": 2**60 + 1, "n": 1}).update({"x": 2})
    sketch.update({"x": 3, "id": 0.5, "n": 2.5, "tag": [1]}).update({"x": 4, "tag": "b"})
    assert finalize.sample(sketch).select(["id", "n", "tag"]).to_pydict() == {
        "id": [str(2**60 + 1), None, "0.5", None],
        "n": [1, None, 2.5, None],
        "tag": [None, None, "[1]", "b"],
    }


def test_a_sample_of_a_sample_keeps_both_sets_of_names():
    first = finalize.sample(ss.Sketch(sample_size=5).update(np.eye(2)))
    names = finalize.sample(ss.Sketch(sample_size=5).update(first)).column_names
    assert names == ["_source_", "x0", "x1", "_weight_", "_offset_", *first.column_names[-3:]]


@pytest.mark.parametrize("count", [10, 20_000])
@pytest.mark.parametrize("form", [pa.string(), pa.string_view(), pa.dictionary("int32", "string")])
def test_kept_rows_do_not_pin_the_callers_buffers(form, count):
    words = pa.array([f"{i:0100}" for i in range(20_000)], form)
    table = pa.table({"word": words, "x": np.arange(20_000.0)})
    state = ss.Sketch(sample_size=10).update(table[:count])._state
    held = state.buffer[0].passthrough if state.buffer else state.summary["sample"].others
    assert held.get_total_buffer_size() < 2000


@pytest.mark.parametrize("damage", ["cut", "rows"])
def test_a_file_with_a_bad_table_is_refused(damage):
    sketch = ss.Sketch(sample_size=4).update(named(0, 9))
    header, arrays = container.unpack(memoryview(sketch.to_bytes()), "")
    cut, longer = arrays["sample.others"][:-30], container.table_bytes(named(0, 5))
    arrays["sample.others"] = cut if damage == "cut" else longer
    with pytest.raises(ss.FormatError):
        ss.Sketch.from_bytes(container.pack(header, arrays))


def test_kept_rows_are_the_tables_rows_unweighted():
    A = np.random.default_rng(0).standard_normal((500, 2))
    sketch = ss.Sketch(sample_size=20).update(A).decay(0.5)
    kept, table = kept_rows(Proxy.of(sketch), "This"), finalize.sample(sketch)
    assert_array_equal(kept.values, A[table["_offset"]])
    assert_array_equal(table["_weight"], 0.5 / kept.probabilities)


def test_further_passes_leave_a_sample_of_every_row_once():
    table = named(0, 9000)
    options = {"exclude": ["id"], "exact": False, "rank": 1, "sample_size": 30}
    assert_aligned(finalize.sample(ss.ingest(table, passes=3, **options)), 30)


def test_short_adaptive_data_loads_without_addresses():
    assert revived(ss.Sketch(adaptive=True).update(np.eye(5, 300))).n_rows == 5


def test_a_sketch_without_a_sample_names_the_option():
    with pytest.raises(ss.SketchError, match="sample_size"):
        finalize.sample(ss.Sketch().update(np.eye(2)))
