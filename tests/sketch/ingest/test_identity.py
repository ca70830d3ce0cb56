"""Files that are moved, copied, touched, replaced or deleted between two readings."""

import json
import os
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import feather

import streamsketch as ss
from streamsketch import finalize
from streamsketch._base.errors import collected_warnings
from streamsketch._sketch.state.file_record import FileRecord
from streamsketch._sketch.state.ledger import Ledger
from streamsketch._sketch.storage import container
from streamsketch._sources.stores import Disk
from tests.sketch.storage.golden.cases import FOLDER

WRITERS = {
    ".parquet": lambda x, path: pq.write_table(pa.table({"x": x}), path, row_group_size=20),
    ".feather": lambda x, path: feather.write_feather(pa.table({"x": x}), path),
    ".npy": lambda x, path: np.save(path, x),
    ".csv": lambda x, path: path.write_text("x\n" + "".join(f"{v}\n" for v in x)),
    ".jsonl": lambda x, path: path.write_text("".join(f'{{"x": {v}}}\n' for v in x)),
}


def write(path, start, stop):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.suffix](np.arange(start, stop, dtype=float), path)
    return path


def again(sketch, data, **how):
    """The sketch, saved, loaded and given `data`, and all its warnings but those of skipping."""
    with collected_warnings() as messages:
        sketch = type(sketch).from_bytes(sketch.to_bytes()).ingest(data, **how)
    return sketch, " ".join(text for text in messages if not text.startswith("Skipped"))


def assert_holds(sketch, *ranges):
    values = np.concatenate([np.arange(*each) for each in ranges])
    stats = finalize.stats(sketch)
    assert sketch.n_rows == len(values)
    assert_allclose(stats["mean"][0].as_py(), values.mean())


@pytest.fixture(params=[False, True], ids=["here", "executor"])
def how(request):
    with ThreadPoolExecutor(2) as executor:
        yield {"executor": executor} if request.param else {}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_renamed_folder_adds_only_its_new_file(tmp_path, suffix, how):
    write(tmp_path / "in" / f"a{suffix}", 0, 50), write(tmp_path / "in" / f"b{suffix}", 50, 100)
    sketch = ss.ingest(tmp_path / "in", **how)
    (tmp_path / "in").rename(tmp_path / "out")
    write(tmp_path / "out" / f"c{suffix}", 100, 110)
    for _ in range(2):
        sketch, said = again(sketch, tmp_path / "out", **how)
        assert not said
        assert_holds(sketch, (0, 110))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_touched_file_is_skipped_and_an_edited_one_refused(tmp_path, suffix):
    sketch = ss.ingest(path := write(tmp_path / f"a{suffix}", 10, 60))
    os.utime(path, ns=(5, 5))
    with pytest.warns(ss.SketchWarning, match="Skipped 50 rows"):
        assert_holds(sketch.ingest(path), (10, 60))
    WRITERS[suffix](np.where(np.arange(10, 60) == 30, 31.0, np.arange(10, 60)), path)
    with pytest.raises(ss.DataError, match="has changed"):
        sketch.ingest(path)


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_unchanged_file_is_not_opened(tmp_path, suffix, monkeypatch):
    write(tmp_path / f"a{suffix}", 0, 50), write(tmp_path / "no rows.parquet", 0, 0)
    sketch = ss.ingest(tmp_path / f"a{suffix}")
    sketch, _ = again(again(sketch, tmp_path)[0], tmp_path)
    monkeypatch.setattr(Disk, "open", None)
    assert again(sketch, tmp_path)[0].n_rows == sketch.n_rows


def test_swapped_names_add_nothing(tmp_path):
    a, b = write(tmp_path / "a.npy", 0, 50), write(tmp_path / "b.npy", 50, 100)
    sketch = ss.ingest(tmp_path)
    a.rename(tmp_path / "t"), b.rename(a), (tmp_path / "t").rename(b)
    assert_holds(again(again(sketch, a)[0], tmp_path)[0], (0, 100))
    assert_holds(again(sketch, tmp_path)[0], (0, 100))


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("named", ["folder", "copy"])
def test_a_copy_beside_its_original_counts_once_more(tmp_path, suffix, named):
    sketch = ss.ingest(a := write(tmp_path / f"b{suffix}", 0, 50))
    copy = shutil.copy2(a, tmp_path / f"a{suffix}")
    sketch, _ = again(sketch, tmp_path if named == "folder" else copy)
    assert_holds(again(sketch, tmp_path)[0], (0, 50), (0, 50))
    a.unlink()
    sketch, said = again(sketch, tmp_path)
    assert "have gone" in said
    assert_holds(sketch, (0, 50), (0, 50))


def test_of_two_copies_of_a_deleted_file_one_is_new(tmp_path):
    sketch = ss.ingest(a := write(tmp_path / "a.parquet", 0, 50))
    shutil.copy(a, tmp_path / "b.parquet"), shutil.copy(a, tmp_path / "c.parquet"), a.unlink()
    assert_holds(again(sketch, tmp_path)[0], (0, 50), (0, 50))


def test_a_new_file_under_a_freed_name_has_rows_of_its_own(tmp_path, how):
    sketch = ss.ingest(a := write(tmp_path / "a.parquet", 0, 50), sample_size=200, source="m")
    a.rename(tmp_path / "b.parquet"), write(a, 50, 100)
    sketch, _ = again(sketch, tmp_path, **how)
    assert_holds(again(sketch, tmp_path, **how)[0], (0, 100))
    assert set(finalize.sample(sketch)["_source"].to_pylist()) == {f"m:{a}", f"m:{a}#2"}


def test_files_that_differ_only_in_the_middle_are_told_apart(tmp_path):
    x = np.zeros(400_000)
    np.save(a := tmp_path / "a.npy", x)
    sketch = ss.ingest(a)
    x[200_000:215_000] = 1
    np.save(tmp_path / "b.npy", x), a.unlink()
    assert again(sketch, tmp_path)[0].n_rows == 800_000


def test_a_large_touched_file_is_said_to_have_been_sampled(tmp_path):
    sketch = ss.ingest(a := write(tmp_path / "a.npy", 0, 200_000))
    os.utime(a, ns=(5, 5))
    with pytest.warns(ss.SketchWarning, match="Only samples of"):
        sketch.ingest(a)


@pytest.mark.parametrize("old", ["", "day=1/"])
def test_compaction_is_warned_of_once(tmp_path, old):
    parts = [write(tmp_path / f"{old}{i}.parquet", 50 * i, 50 * i + 50) for i in range(2)]
    sketch = ss.ingest(tmp_path, columns=["x"])
    write(tmp_path / f"{old and 'day=2/'}all.parquet", 0, 100), [part.unlink() for part in parts]
    sketch, said = again(sketch, tmp_path)
    assert "have gone" in said
    assert "compaction" in said
    assert not again(sketch, tmp_path)[1]


def test_reading_part_of_a_folder_is_no_sign_of_loss(tmp_path):
    sketch = ss.ingest(write(tmp_path / "a.parquet", 0, 50))
    assert not again(sketch, write(tmp_path / "b.parquet", 50, 60))[1]


def test_a_file_that_has_gone_is_known_when_it_returns(tmp_path):
    a, _ = write(tmp_path / "in/a.csv", 0, 50), write(tmp_path / "in/b.csv", 50, 60)
    sketch = ss.ingest(a.parent)
    a.rename(tmp_path / "away")
    sketch, _ = again(sketch, a.parent)
    (tmp_path / "away").rename(a)
    assert_holds(again(sketch, a.parent)[0], (0, 60))


def test_a_move_to_another_partition_is_warned_of_if_the_key_is_used(tmp_path):
    write(tmp_path / "k=1/a.parquet", 0, 50)
    sketches = ss.ingest(tmp_path), ss.ingest(tmp_path, columns=["x"])
    (tmp_path / "k=1").rename(tmp_path / "k=2")
    (with_key, said), (without, unsaid) = (again(sketch, tmp_path) for sketch in sketches)
    assert (with_key.n_rows, without.n_rows, unsaid) == (50, 50, "")
    assert "keeps the earlier 'k'" in said


def test_a_window_knows_a_moved_file(tmp_path):
    window = ss.Window(1000, 100)
    pq.write_table(pa.table({"x": [1.0, 2.0], "y": [3, 4]}), a := tmp_path / "a.parquet")
    window.ingest(tmp_path, time="x"), a.rename(tmp_path / "b.parquet")
    assert again(window, tmp_path, time="x")[0].n_rows == 2


def test_a_moved_dataset_is_known_under_each_filter(tmp_path):
    def part(folder, condition):
        return ds.dataset(tmp_path / folder).filter(condition)

    write(tmp_path / "in/a.parquet", 0, 50)
    sketch = ss.ingest(part("in", ds.field("x") < 10))
    (tmp_path / "in").rename(tmp_path / "out")
    both = [part("out", ds.field("x") < 10), part("out", ds.field("x") >= 10)]
    assert_holds(again(sketch, both)[0], (0, 50))


def test_sketches_of_one_file_under_two_names_do_not_merge_but_those_of_copies_do(tmp_path):
    first = ss.ingest(a := write(tmp_path / "a.parquet", 0, 50))
    copy = ss.ingest(shutil.copy2(a, tmp_path / "copy.parquet"))
    second = ss.ingest(b := a.rename(tmp_path / "b.parquet"))
    for ours in (first, again(first, b)[0]):
        with pytest.raises(ss.MergeError, match="Both sketches read one file"):
            ours.merge(second)
    assert_holds(again(first.merge(copy), tmp_path)[0], (0, 50), (0, 50))


def zipped(tmp_path, name, start=None):
    from fsspec.implementations.zip import ZipFileSystem

    if start is not None:
        x = np.arange(start, start + 50, dtype=float)
        pq.write_table(pa.table({"x": x}), tmp_path / "p", compression="none")
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.write(tmp_path / "p", "p.parquet")
    return ds.dataset("p.parquet", filesystem=ZipFileSystem(str(tmp_path / name)))


@pytest.mark.parametrize("start", [100, 200])
def test_the_files_of_two_archives_both_count(tmp_path, start):
    pytest.importorskip("fsspec")
    sketch = ss.ingest(zipped(tmp_path, "a.zip", 100))
    sketch, _ = again(sketch, zipped(tmp_path, "b.zip", start))
    (tmp_path / "a.zip").rename(tmp_path / "c.zip")
    sketch, _ = again(sketch, [zipped(tmp_path, "b.zip"), zipped(tmp_path, "c.zip")])
    assert_holds(sketch, (100, 150), (start, start + 50))


def test_files_move_and_go_in_a_remote_store(tmp_path):
    store = pa.fs._MockFileSystem()
    store.create_dir("in")
    for i in range(3):
        with store.open_output_stream(f"in/{i}.parquet") as out:
            out.write(write(tmp_path / "a.parquet", 10 * i, 10 * i + 10).read_bytes())
    sketch = ss.ingest(ds.dataset("in", filesystem=store))
    store.move("in/0.parquet", "in/9.parquet"), store.delete_file("in/1.parquet")
    sketch, said = again(sketch, ds.dataset("in", filesystem=store))
    assert "have gone: 'mock://in/1.parquet'." in said
    assert_holds(sketch, (0, 30))


def without_records(sketch):
    """As earlier releases saved it."""
    ledger = sketch._current().ledger
    ledger.files, ledger.notes = {}, {}
    return sketch


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_a_sketch_without_digests_knows_its_files_and_learns_them(tmp_path, suffix):
    write(tmp_path / "in" / f"a{suffix}", 0, 50)
    sketch = without_records(ss.ingest(tmp_path / "in"))
    (tmp_path / "in").rename(tmp_path / "out")
    sketch, _ = again(sketch, tmp_path / "out")
    os.utime(tmp_path / "out" / f"a{suffix}", ns=(5, 5))
    assert_holds(again(sketch, tmp_path / "out")[0], (0, 50))


def test_a_moved_file_is_saved_with_a_stamp_that_makes_earlier_releases_refuse_it(tmp_path):
    sketch = ss.ingest(a := write(tmp_path / "a.parquet", 0, 50))
    sketch, _ = again(sketch, b := a.rename(tmp_path / "b.parquet"))
    header, _ = container.unpack(memoryview(sketch.to_bytes()), "")
    assert header["ledger"]["stamps"][str(b)] == [-1, 0]


@pytest.mark.parametrize(
    "files",
    [{"a": {"size": -1}}, {"a": {"digest": 3}}, {"a": {"row": 1.5}}, {"a": {"x": 1}}, {"b": {}}],
)
def test_a_damaged_record_is_refused(files):
    with pytest.raises(ValueError, match="a file|of a"):
        Ledger.from_json({"spans": {}, "stamps": {"a": [1, 1]}, "files": files})


def write_golden_files(folder):
    """What `known.sketch` was made of, in /data/golden. The last is long enough to be sampled."""
    write(folder / "short.csv", 0, 10), write(folder / "long.csv", 10, 200_000)


def test_a_saved_sketch_knows_its_files_by_todays_digests(tmp_path):
    write_golden_files(tmp_path)
    with (tmp_path / "long.csv").open("a") as file:
        file.write("200000\n")
    sketch, said = again(ss.load(FOLDER / "files" / "known.sketch"), tmp_path)
    assert not said
    assert_holds(sketch, (0, 200_001))


def test_records_survive_json():
    record = FileRecord("/b", "m:", digest="ab", size=3, head=0, n_rows=0, is_gone=True)
    ledger = Ledger(stamps={"m:/a": (3, 1)}, files={"m:/a": record})
    assert Ledger.from_json(json.loads(json.dumps(ledger.to_json()))) == ledger
