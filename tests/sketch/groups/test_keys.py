"""Keys match across types as labels do, and a null key is a missing value."""

import collections
import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch._sketch.groups import index

DAY, NEXT = datetime.date(2024, 2, 29), datetime.date(2024, 3, 1)
TYPED = {
    (7, -2): [pa.int8(), pa.int32(), pa.int64(), pa.float32(), pa.float64(), pa.decimal128(20, 0)],
    ("é", ""): [pa.string(), pa.large_string(), pa.string_view(), pa.binary()],
    (DAY, NEXT): [pa.date32(), pa.date64(), pa.timestamp("ns"), pa.timestamp("s")],
    (True, False): [pa.bool_()],
}


def keyed(keys):
    return pa.table({"k": keys, "x": np.arange(len(keys), dtype=float)})


def counts(*columns, **options):
    """Rows by key, which must be the same from updates, and from merges of saved groups."""
    updated = ss.Groups("k", **options)
    for column in columns:
        updated.update(keyed(column))
    parts = [ss.ingest(keyed(column), by="k", **options).to_bytes() for column in columns]
    merged = ss.merge(map(ss.Groups.from_bytes, parts))
    found = [[(key, sketch.n_rows) for key, sketch in each.items()] for each in (updated, merged)]
    assert repr(found[0]) == repr(found[1])
    return dict(found[0])


@pytest.mark.parametrize("values", TYPED, ids=str)
def test_every_type_and_dictionary_of_a_key_gives_one_group(values):
    plain = pa.array([*values, values[0]])
    columns = [plain.cast(kind) for kind in TYPED[values]]
    columns.append(pa.DictionaryArray.from_arrays([2, 0, 1], pa.array([*values[::-1], values[0]])))
    columns.append(pa.concat_arrays([plain, plain])[3:])
    found = counts(*columns)
    assert found == {values[0]: 2 * len(columns), values[1]: len(columns)}
    assert set(map(type, found)) == {type(values[0])}


@pytest.mark.parametrize("values", TYPED, ids=str)
def test_frames_and_files_of_other_tools_give_the_same_groups(values, tmp_path):
    values = [value or "b" if isinstance(value, str) else value for value in values]
    table, groups = keyed(values), ss.Groups("k")
    frame = table.to_pandas(date_as_object=False)
    pq.write_table(table, tmp_path / "rows.parquet")
    pq.write_to_dataset(table, tmp_path / "hive", partition_cols=["k"])
    frame.to_csv(tmp_path / "pandas.csv", index=False)
    pyarrow.csv.write_csv(table, tmp_path / "arrow.csv")
    pl.from_arrow(table).write_ndjson(tmp_path / "rows.jsonl")
    inputs = [table, frame, frame.astype({"k": "category"}), frame.to_records(index=False)]
    inputs += [pl.from_arrow(table), table.to_pylist(), *sorted(tmp_path.iterdir())]
    if isinstance(values[0], str):
        inputs.append(pl.from_arrow(table).cast({"k": pl.Categorical}))
    for data in inputs:
        groups.ingest(data)
    assert {key: groups[key].n_rows for key in groups} == dict.fromkeys(values, len(inputs))
    assert [ss.ingest(data, by="k")[values[0]].n_rows for data in inputs] == [1] * len(inputs)


def test_text_matches_only_what_it_spells_exactly():
    assert counts([7], ["7"], [7.0]) == {7: 3}
    assert counts(["7"], [7]) == {"7": 2}
    assert counts([7, 8], ["007", "7"], [8]) == {"007": 1, "7": 2, "8": 2}
    assert counts([DAY], ["2024-02-29", "soon"]) == {"2024-02-29": 2, "soon": 1}
    assert counts([True], ["true", "True"]) == {True: 3}
    assert counts(["true"], [True]) == {"true": 2}
    assert counts([True], ["true", "maybe"]) == {"maybe": 1, "true": 2}


def test_large_whole_numbers_stay_apart():
    unsigned = pa.array([2**64 - 1, 2**64 - 2, 5], pa.uint64())
    assert counts([5], unsigned) == {5: 2, 2**64 - 2: 1, 2**64 - 1: 1}
    assert len(counts([-1, 5], unsigned)) == 4
    near = [2**62, 2**62 + 1, -(2**63), 2**63 - 1]
    assert counts(near, [*near, None], missing="zero") == dict.fromkeys(near, 2) | {None: 1}
    assert counts([decimal.Decimal(2**62 + 1)], near)[2**62 + 1] == 2


def test_booleans_match_numbers_only_with_a_warning():
    with pytest.warns(ss.SketchWarning, match="booleans in some rows and numbers in others"):
        assert counts([True, False], [1]) == {False: 1, True: 2}
        assert counts([True], [1, 2]) == {1: 2, 2: 1}
    assert True not in ss.ingest(keyed([1]), by="k")
    assert 1 not in ss.ingest(keyed([True]), by="k")


def test_a_key_is_found_in_any_type_that_matches():
    groups = ss.ingest(keyed([7]).append_column("d", [[DAY]]), by=["k", "d"])
    for key in [(7, DAY), (np.int8(7), "2024-02-29"), (7.0, pd.Timestamp(DAY))]:
        assert key in groups
    assert ("7", np.datetime64(DAY)) in groups
    for key in [7, (7,), (7, NEXT), (7.5, DAY), (7, 19782), (None, DAY), ([], {}), (2**70, DAY)]:
        assert key not in groups
        with pytest.raises(KeyError):
            groups[key]


def test_local_midnight_is_a_date():
    times = pd.to_datetime([DAY, NEXT]).tz_localize("Asia/Tokyo")
    assert counts(pa.array(times)) == {DAY: 1, NEXT: 1}


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.5], "holds 1.5"),
        ([[1]], "keys are text, whole numbers, booleans or dates"),
        ([datetime.datetime(2024, 1, 1, 9)], "holds the time 2024-01-01 09"),
        ([DAY], "holds date32.* here, and int64 in earlier rows"),
    ],
)
def test_what_cannot_be_a_key_is_refused(column, message):
    groups = ss.ingest(keyed([1]), by="k")
    with pytest.raises(ss.DataError, match=message):
        groups.update(keyed(column))
    assert (list(groups), groups.n_rows) == ([1], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "kk"}, "no column 'kk', named in by. Did you mean 'k'"),
        ({"by": 5}, "by has position 5"),
        ({"by": []}, "by is a column's name"),
        ({"by": ["k", 0]}, "more than once"),
        ({"by": "k", "categories": ["k"]}, "named in by and in categories"),
    ],
)
def test_a_mistake_in_by_is_named(options, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.ingest(keyed([1]), **options)


@pytest.mark.parametrize(
    "column",
    [[1, None], [1.0, np.nan], pa.array([1, None]).dictionary_encode(), ["1", None]],
    ids=["int", "float", "dictionary", "text"],
)
def test_a_null_key_follows_the_missing_rule(column):
    with pytest.warns(ss.SketchWarning, match="Dropped 1 row with .* values in 'k'") as caught:
        groups = ss.ingest(keyed(column), by="k")
    assert "exclude" not in str(caught[0].message)
    assert (len(groups), groups.n_rows, groups.n_dropped, None in groups) == (1, 1, 1, False)
    with pytest.raises(ss.DataError, match="key 'k' is null or NaN in row 1"):
        ss.ingest(keyed(column), by="k", missing="error")
    for missing in ("zero", "mean"):
        assert counts([None], [0], column, missing=missing) == {0: 1, 1: 1, None: 2}


def test_a_key_whose_rows_were_all_dropped_has_no_group_until_one_is_kept():
    with pytest.warns(ss.SketchWarning, match="Dropped 1 row with .* values in 'x'"):
        groups = ss.ingest([{"k": "a", "x": np.nan}, {"k": "b", "x": 1.0}], by="k")
    assert list(groups) == ["b"]
    assert groups.update({"k": "a", "x": 2.0})["a"].n_dropped == 1


def test_a_field_of_a_struct_can_be_the_key(tmp_path):
    rows = [{"who": {"id": i % 2, "age": 1.0 * i}} for i in range(5)]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "rows.parquet")
    groups = ss.ingest(tmp_path, by="who.id").update(rows)
    assert (groups.columns, groups[0].n_rows, groups[1].n_rows) == (("who.age",), 6, 4)


@pytest.mark.parametrize("collide", [False, True])
def test_tuples_that_arrive_a_few_at_a_time_are_counted_as_python_counts_them(collide, monkeypatch):
    if collide:
        whole = index._hashed
        monkeypatch.setattr(index, "_hashed", lambda columns: whole(columns) % np.uint64(17))
    rng, groups = np.random.default_rng(0), ss.Groups(["n", "s"], missing="zero")
    expected = collections.Counter()
    for size in rng.integers(1, 25, 30):
        numbers = [int(n) * 10**15 if n < 11 else None for n in rng.integers(0, 12, size)]
        texts = [[None, "", "a", "b", "ab"][at] for at in rng.integers(0, 5, size)]
        groups.update(pa.table({"n": numbers, "s": texts, "x": np.ones(size)}))
        expected.update(zip(numbers, texts, strict=True))
    assert {key: sketch.n_rows for key, sketch in groups.items()} == expected
    assert len(groups) == len(expected)


def test_csv_keys_that_only_leading_zeros_tell_apart_never_join_silently(tmp_path):
    path = tmp_path / "codes.csv"
    path.write_text("code,month,x\n007,01,1.5\n7,02,2.5\n07,11,4.5\n")
    with pytest.warns(ss.SketchWarning, match="text_columns") as said:
        assert list(ss.ingest(path, by="code")) == [7]
    assert len(said) == 1
    assert list(ss.ingest(ss.csv(path, text_columns="code"), by="code")) == ["007", "07", "7"]
    assert list(ss.ingest(path, by="month")) == [1, 2, 11]
