"""Telling data from notes, and one format from another."""

import gzip
import json
import pickle
import sqlite3
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch._sources.formats import json_array

TABLE = pa.table({"a": [1.0, 2.0, 6.0], "s": list("xyz")})


def means(sketch):
    return ss.finalize.stats(sketch)["mean"].to_numpy()


@pytest.mark.parametrize("name", ["a.orc", "000000_0"])
def test_orc(tmp_path, name):
    pyarrow.orc.write_table(TABLE, tmp_path / name)
    assert means(ss.ingest(tmp_path / name)).tolist() == [3]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("block", [7, 2**20])
def test_json_array(tmp_path, monkeypatch, indent, block):
    monkeypatch.setattr(json_array, "_FIRST_BYTES", block)
    monkeypatch.setattr(json_array, "_BLOCK_BYTES", block)
    rows = [{"a": i, "s": '\\"],{\n\\', "v": [i, 1]} for i in range(9)]
    (tmp_path / "a.json").write_text(json.dumps(rows, indent=indent))
    sketch = ss.ingest(tmp_path / "a.json")
    assert sketch.n_rows == 9
    np.testing.assert_allclose(means(sketch), [4, 4, 1])


def test_json_array_of_rows(tmp_path):
    (tmp_path / "a.json").write_text("[[1, 2], [3, 6]]")
    assert means(ss.ingest(tmp_path / "a.json")).tolist() == [2, 4]


@pytest.mark.parametrize("end", ["", ",", ",]", ", 3]", '] [{"a": 2}]', ' {"a": 2}]'])
def test_bad_json_array(tmp_path, end):
    (tmp_path / "a.json").write_text('[{"a": 1}' + end)
    with pytest.raises(ss.DataError, match=r"a\.json"):
        ss.ingest(tmp_path / "a.json")


def test_notes_are_passed_over(tmp_path):
    pq.write_table(TABLE, tmp_path / "train.parquet")
    (tmp_path / "README.md").write_text("# Data\n")
    (tmp_path / "LICENSE").write_text("MIT License\n\nCopyright (c) 2024 The authors\n")
    (tmp_path / "dataset_info.json").write_text(json.dumps({"size": 3}, indent=2))
    assert ss.ingest(tmp_path).n_rows == ss.ingest(tmp_path / "*").n_rows == 3


@pytest.mark.parametrize(
    ("name", "text"),
    [("notes.txt", "a\n1\n"), ("metadata.json", '{"a": 1}'), ("dataset_info.json", '[{"a": 1}]')],
)
def test_data_with_the_name_of_a_note_is_read(tmp_path, name, text):
    pq.write_table(TABLE, tmp_path / "a.parquet")
    (tmp_path / name).write_text(text)
    assert ss.ingest(tmp_path).n_rows == 4


def test_a_note_that_is_named_is_tried(tmp_path):
    (tmp_path / "README.md").write_text("a,b\n1,2\n")
    assert ss.ingest(tmp_path / "README.md").n_rows == 1


def test_a_rotated_log_is_known_through_its_compression(tmp_path):
    (tmp_path / "app.log.2.gz").write_bytes(gzip.compress(b'{"a": 1}\n{"a": 3}\n'))
    assert means(ss.ingest(tmp_path)).tolist() == [2]


def test_unknown_formats_are_named(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    (tmp_path / "not text").write_bytes(np.random.default_rng(0).bytes(999))
    (database := sqlite3.connect(tmp_path / "SQLite")).execute("create table t (a)")
    database.close()
    for name, member in (("Excel", "xl/workbook.xml"), ("zip", "a.csv")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, "a")
    with pytest.importorskip("h5py").File(tmp_path / "HDF5", "w") as file:
        file["x"] = [1]
    for path in tmp_path.iterdir():
        with pytest.raises(ss.DataError, match=f" is .*{path.name}") as caught:
            ss.ingest(path)
        assert "unknown format" in str(caught.value)


def test_hive_keys_have_the_types_that_spark_gives(tmp_path):
    for folder in ("_day=1/k=NaN/b=true", "_day=2/k=1.5/b=false", "_temporary"):
        (tmp_path / folder).mkdir(parents=True)
        pq.write_table(TABLE, tmp_path / folder / "p.parquet")
    sketch = ss.ingest(tmp_path, missing="zero")
    assert sketch.columns == ("a", "_day", "k")
    np.testing.assert_allclose(means(sketch), [3, 1.5, 0.75])


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_a_table_in_one_json_object_never_passes_for_one_row(orient, tmp_path):
    frame = pytest.importorskip("pandas").DataFrame({"a": [1.0, 2, 3], "b": [4.0, 6, 5]})
    frame.to_json(tmp_path / "t.json", orient=orient)
    # The suite turns the warning into an error.
    with pytest.raises((ss.SketchWarning, ss.DataError), match="whole table|no usable column"):
        ss.ingest(tmp_path / "t.json")
