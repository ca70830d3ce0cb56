import datetime
import decimal
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import finalize

A = np.random.default_rng(0).integers(0, 100, (150, 3)).astype(float)
TABLE = pa.table(dict(zip("abc", A.T, strict=True)))


def assert_holds(sketch, rows):
    """The sketch's means and Gram matrix are those of `rows`."""
    rows = np.asarray(rows, float)
    assert (sketch.n_rows, len(sketch.columns)) == rows.shape
    np.testing.assert_allclose(finalize.stats(sketch)["mean"], rows.mean(axis=0), rtol=1e-12)
    expected = np.atleast_2d(np.cov(rows.T))
    np.testing.assert_allclose(finalize.covariance(sketch), expected, atol=1e-10 * expected.max())


CONTAINERS = {
    "table": lambda: TABLE,
    "batch": lambda: TABLE.to_batches()[0],
    "reader": lambda: TABLE.to_reader(7),
    "chunks": lambda: pa.concat_tables([TABLE[:0], TABLE[:33], TABLE[33:]]),
    "batch list": lambda: TABLE.to_batches(40),
    "generator": lambda: (batch for batch in TABLE.to_batches(40)),
    "pandas": lambda: TABLE.to_pandas(),
    "pandas mixed": lambda: TABLE.to_pandas().astype({"a": "int16", "b": "Int64"}).assign(s="x"),
    "pandas arrow": lambda: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.from_arrow(TABLE),
    "polars lazy": lambda: pl.from_arrow(TABLE).lazy(),
    "duckdb": lambda: duckdb.connect().from_arrow(TABLE),
    "dicts": lambda: TABLE.to_pylist(),
    "records": lambda: np.rec.fromarrays(A.T, names="a,b,c"),
}


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_sketch(make):
    sketch = ss.Sketch().update(make())
    assert sketch.columns == ("a", "b", "c")
    assert_holds(sketch, A)
    np.testing.assert_allclose(
        finalize.svd(sketch).transform(make()), finalize.svd(sketch).transform(A)
    )


@pytest.mark.parametrize(
    "array",
    [A, np.asfortranarray(A), np.repeat(A, 2, 1)[:, ::2], A[::-1], A.astype(">f8"), A.tolist()]
    + [A.astype(code) for code in "bBhHiIlLefgO"],
)
def test_arrays_of_any_type_and_order_are_read(array):
    sketch = ss.Sketch().update(array)
    assert sketch.columns == ("x0", "x1", "x2")
    assert_holds(sketch, A)


@pytest.mark.parametrize(
    "rows", [list(A), TABLE.to_pylist(), [r for _, r in TABLE.to_pandas().iterrows()]]
)
def test_single_rows_add_up(rows):
    sketch = ss.Sketch()
    for row in rows:
        sketch.update(row)
    assert_holds(sketch, A)


NUMBER_TYPES = [
    *(pa.from_numpy_dtype(np.dtype(code)) for code in "bBhHiIlLefd"),
    pa.decimal128(22, 2),
    pa.decimal256(40, 3),
]


@pytest.mark.parametrize("kind", NUMBER_TYPES, ids=str)
@pytest.mark.parametrize("start", [0, 13])
def test_number_types_with_nulls_and_slices(kind, start):
    gaps = np.arange(len(A)) % 7 == 3
    column = pa.array(A[:, 0], mask=gaps).cast(kind)
    table = pa.table({"v": column, "w": pa.array(A[:, 1]).cast(kind), "flag": A[:, 2] > 50})
    expected = np.column_stack([np.where(gaps, 0, A[:, 0]), A[:, 1], A[:, 2] > 50])
    assert_holds(ss.Sketch(missing="zero").update(table[start:]), expected[start:])
    assert_holds(ss.Sketch(columns="w").update(table[start:]), expected[start:, 1:2])


def test_encoded_numbers_are_decoded():
    values = pa.array(A[:, 0])
    table = pa.table({"d": values.dictionary_encode(), "r": pa.compute.run_end_encode(values)})
    assert_holds(ss.Sketch().update(table[5:]), A[5:, [0, 0]])


@pytest.mark.parametrize(
    "column",
    [
        pa.array(A.tolist()),
        pa.array(A.tolist(), pa.large_list(pa.float32())),
        pa.array(A.tolist(), pa.list_view(pa.float64())),
        pa.array(A.astype(int).tolist(), pa.list_(pa.int8(), 3)),
        pa.FixedShapeTensorArray.from_numpy_ndarray(A.reshape(-1, 3, 1)),
    ],
    ids=lambda column: str(column.type)[:20],
)
def test_vector_columns_become_one_column_an_entry(column):
    table = pa.table({"first": A[:, 2], "v": column, "last": A[:, 0]})[11:]
    sketch = ss.Sketch().update(table)
    assert sketch.columns == ("first", "v[0]", "v[1]", "v[2]", "last")
    assert_holds(sketch, A[11:, [2, 0, 1, 2, 0]])
    assert_holds(ss.Sketch(columns=["v"]).update(table), A[11:])


def test_a_permuted_tensor_is_read_in_logical_order():
    cube = np.arange(5 * 24.0).reshape(5, 2, 3, 4) ** 2
    kind = pa.fixed_shape_tensor(pa.float64(), [2, 3, 4], permutation=[2, 0, 1])
    column = pa.ExtensionArray.from_storage(
        kind, pa.FixedSizeListArray.from_arrays(cube.ravel(), 24)
    )
    expected = cube.transpose(0, 3, 1, 2).reshape(5, -1)
    assert_holds(ss.Sketch().update(pa.table({"t": column})), expected)


@pytest.mark.parametrize("kind", [pa.list_(pa.int32()), pa.list_(pa.int32(), 2)], ids=str)
def test_null_vectors_and_null_entries_are_gaps(kind):
    table = pa.table({"v": pa.array([[1, 2], None, [3, None], [5, 9]], kind)})
    assert_holds(ss.Sketch(missing="zero").update(table), [[1, 2], [0, 0], [3, 0], [5, 9]])


def test_unusable_columns_are_ignored_and_listed():
    table = pa.table(
        {
            "x": [1.0, 2.0],
            "text": ["a", "b"],
            "day": [datetime.date(2020, 1, 1)] * 2,
            "ragged": [[1], [1, 2]],
            "empty": pa.array([[], []], pa.list_(pa.int8())),
            "nested": [[[1]], [[2]]],
        }
    )
    sketch = ss.Sketch().update(table)
    assert sketch.columns == ("x",)
    assert sketch.ignored_columns == ("text", "day", "ragged", "empty", "nested")
    for name in ("text", "ragged"):
        with pytest.raises(ss.DataError, match=name):
            ss.Sketch(columns=[name]).update(table)


def test_named_times_are_seconds_whatever_their_unit():
    moments = [datetime.datetime(1970, 1, 2), datetime.datetime(1970, 1, 4)]
    kinds = [pa.timestamp("s"), pa.timestamp("ns", "UTC"), pa.date32(), pa.date64()]
    table = pa.table({str(kind): pa.array(moments).cast(kind) for kind in kinds})
    assert_holds(ss.Sketch(columns=table.column_names).update(table), [[86400] * 4, [259200] * 4])


def test_a_column_that_gains_numbers_after_being_ignored_is_reported():
    sketch = ss.Sketch().update({"a": 1, "b": None})
    with pytest.warns(ss.SketchWarning, match="'b' held no numbers"):
        sketch.update(pa.table({"a": [2], "b": [3]}))


def test_columns_and_exclude_take_names_and_positions():
    assert_holds(ss.Sketch(columns=["c", 0]).update(TABLE), A[:, [2, 0]])
    assert_holds(ss.Sketch(columns=[2, "x0"]).update(A), A[:, [2, 0]])
    assert_holds(ss.Sketch(exclude=[0]).update(A), A[:, 1:])
    assert_holds(ss.Sketch(exclude="b").update(TABLE.to_pandas()), A[:, [0, 2]])


def test_later_batches_are_matched_by_name():
    sketch = ss.Sketch().update(TABLE[:50])
    sketch.update(TABLE[50:99].select(["c", "a", "b"]).append_column("extra", [["x"] * 49]))
    sketch.update(TABLE[99:].to_pandas()[["b", "c", "a"]].astype(int))
    assert_holds(sketch, A)


@pytest.mark.parametrize("second", [TABLE.drop(["b"]), TABLE.drop(["b"]).to_pandas()])
def test_an_absent_column_is_zero_only_when_asked(second):
    assert_holds(ss.Sketch(missing="zero").update(TABLE).update(second), [*A, *(A * [1, 0, 1])])
    with pytest.raises(ss.DataError, match=r"no column 'b'.*exclude=\['b'\]"):
        ss.Sketch().update(TABLE).update(second)


@pytest.mark.parametrize("index", [pd.Index(np.arange(150) ** 2), pd.Index(A[:, 0], name="id")])
def test_a_stored_index_is_not_a_feature(index, tmp_path):
    frame = TABLE.to_pandas().set_index(index)
    frame.to_parquet(tmp_path / "f.parquet")
    for data in (frame, pa.table(frame), pq.read_table(tmp_path / "f.parquet"), tmp_path):
        assert ss.ingest(data).columns == ("a", "b", "c")


def test_python_numbers_of_any_kind_are_read():
    rows = [{"a": 2**70, "b": decimal.Decimal("2.5")}, {"a": 2**71, "b": 1.5}]
    assert_holds(ss.Sketch().update(rows), [[2.0**70, 2.5], [2.0**71, 1.5]])


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf])
def test_each_missing_rule(gap):
    rows = A.copy()
    rows[[4, 90], 1] = gap
    with pytest.warns(ss.SketchWarning, match="Dropped 2 rows.*'x1'"):
        dropping = ss.Sketch().update(rows)
    assert_holds(dropping, np.delete(A, [4, 90], 0))
    assert np.flatnonzero(np.isnan(finalize.pca(dropping).transform(rows)[:, 0])).tolist() == [
        4,
        90,
    ]
    zeroed = np.where(np.isfinite(rows), rows, 0)
    assert_holds(ss.Sketch(missing="zero").update(rows), zeroed)
    assert_holds(ss.Sketch(missing="zero").update(np.ma.masked_invalid(rows)), zeroed)
    with pytest.raises(ss.DataError, match=r"'x1'.* row 4"):
        ss.Sketch(missing="error").update(rows)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (A, A[:, :2], "has 2 columns, but the sketch expects 3"),
        (A, np.ones(4), "has 4 columns, but the sketch expects 3"),
        (TABLE, A, "matched by name"),
        (TABLE, TABLE.set_column(0, "a", [["x"] * 150]), "'a' holds string"),
        (TABLE, TABLE.append_column("a", TABLE["b"]), "more than one column 'a'"),
        (pa.table({"v": [[1, 2]]}), pa.table({"v": [[1, 2], [3]]}), "1 values in row 1"),
        (A, A.astype(complex), "real numbers"),
        (A, np.array([["1", 2, 3]], object), "not real numbers"),
        (A, np.ones((2, 2, 3)), "must be 2-D"),
        (A, [[1, 2, 3], [1]], "differ in length"),
        (A, "rows.parquet", "ingest"),
        (A, pd.Series([1.0, 2, 3]), "row or a column"),
        (A, 3.5, "Cannot read rows from float"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(first, second, message):
    sketch = ss.Sketch().update(first)
    before = sketch.to_bytes()
    with pytest.raises(ss.DataError, match=message):
        sketch.update(second)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["aa"]}, "Did you mean 'a'"),
        ({"exclude": [3]}, "position 3"),
        ({"columns": ["a", 0]}, "more than once"),
        ({"exclude": ["a", "b", "c"]}, "no usable column"),
    ],
)
def test_a_bad_choice_of_columns_says_why(options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.Sketch(**options).update(TABLE)


def test_a_model_needs_only_its_own_columns_and_can_be_pickled():
    model = finalize.regression(ss.ingest(TABLE), "a", ["c"])
    expected = model.predict(TABLE)
    model = pickle.loads(pickle.dumps(model))
    for data in (TABLE.select(["c"]), A, A[:, 2:]):
        np.testing.assert_array_equal(model.predict(data), expected)
    assert model.predict(TABLE[:0]).shape == (0,)


def test_numbers_are_read_beside_views_that_have_no_buffer_of_text():
    views = pa.array(["a", "b"]).cast(pa.string_view())
    table = pa.table({"name": views, "x": [1.0, 3.0], "tag": views, "y": [10, 30]})
    stats = ss.finalize.stats(ss.ingest(table, columns=["y", "x"]))
    assert stats["mean"].to_pylist() == [20, 2]
