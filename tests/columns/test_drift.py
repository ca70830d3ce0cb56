import datetime
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sources.find import find_files


def write(folder, files):
    for name, columns in files.items():
        path = folder / f"{name}.parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), path)


def means(data, **options):
    stats = finalize.stats(ss.ingest(data, **options)).to_pydict()
    return pytest.approx(dict(zip(stats["column"], stats["mean"], strict=True)))


def test_a_column_of_nulls_takes_its_type_from_a_later_file(tmp_path):
    blank = {"a": [1], "b": [None], "v": [None], "s": [None], "never": [None]}
    later = {"never": [None], "s": ["x"], "v": [[3, 6]], "b": [9], "a": [2.5]}
    write(tmp_path, {"0": blank, "1": blank, "2": later})
    assert means(tmp_path, missing="zero") == {"a": 1.5, "b": 3, "v[0]": 1, "v[1]": 2}


@pytest.mark.parametrize("pool", [False, True])
def test_extra_columns_give_one_warning(tmp_path, pool):
    extra = {"a": [4], "b": [1], "note": ["x"], "unwanted": [1]}
    write(tmp_path, {"0": {"a": [1], "unwanted": [1]}, "1": extra, "2": extra | {"c": [1.0]}})
    with ThreadPoolExecutor(2) as executor, pytest.warns(ss.SketchWarning) as caught:
        assert means(tmp_path, exclude="unwanted", executor=executor if pool else None) == {"a": 3}
    assert [str(each.message)[:24] for each in caught] == ["Left out 'b', 'c', found"]
    assert means(tmp_path, columns=["a"]) == {"a": 3}


def test_partition_folders_become_columns_of_one_type(tmp_path):
    top = tmp_path / "run=1"
    folders = ["n=1/s=7/x%20y=1", "n=2/s=a%2Fb/x%20y=2.5", "n=__HIVE_DEFAULT_PARTITION__/s=/x y=1"]
    write(top, {f"{folder}/part": {"a": [6, 0]} for folder in folders})
    (top / "n=1" / "_SUCCESS").touch()
    heads = [file.head() for file in find_files(top)]
    assert pa.Table.from_batches(heads).take([0, 2, 4]).to_pydict() == {
        "a": [6, 6, 6],
        "n": [1, 2, None],
        "s": ["7", "a/b", None],
        "x y": [1.0, 2.5, 1.0],
    }
    for data in (top, f"{top}/n=*/**/*.parquet"):
        assert means(data, missing="zero") == {"a": 3, "n": 1, "x y": 1.5}
    with ThreadPoolExecutor(2) as executor:
        assert means(top, columns=["x y"], executor=executor) == {"x y": 1.5}


def test_a_stored_column_prevails_over_its_folder(tmp_path):
    write(tmp_path, {"a=1/part": {"a": [5, 7]}})
    assert means(tmp_path) == {"a": 6}


def test_dates_are_used_only_when_named(tmp_path):
    write(tmp_path, {"0": {"a": [1], "day": [None]}})
    write(tmp_path, {"1": {"a": [1], "day": [datetime.date(1970, 1, 3)]}})
    assert means(tmp_path) == {"a": 1}
    assert means(tmp_path, columns=["day"], missing="zero") == {"day": 86400}


def test_struct_fields_are_completed_and_reported_like_columns(tmp_path):
    write(tmp_path, {"0": {"s": [{"a": 2, "b": None}]}, "1": {"s": [{"b": 4}]}})
    write(tmp_path, {"2": {"s": [{"new": 1, "b": 2, "a": 1}]}})
    with pytest.warns(ss.SketchWarning, match="Left out 's.new', found in .*2.parquet"):
        assert means(tmp_path, missing="zero") == {"s.a": 1, "s.b": 2}
