import gzip
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._cli.inputs import Sources
from streamsketch._cli.options import Reading
from streamsketch._cli.resume import _save, sketch_resuming
from streamsketch._sketch.ingest import feed
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sources.find import find_files
from streamsketch._sources.formats import json_lines, npy
from streamsketch._sources.scan import read_splits

A = np.random.default_rng(0).standard_normal((300, 3)) + np.arange(3)
TABLE = pa.table({f"x{j}": A[:, j] for j in range(3)})
LINES = "".join(json.dumps(row) + "\n" for row in TABLE.to_pylist())


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(json_lines, "_HEAD_BYTES", 500)
    monkeypatch.setattr(json_lines, "_BLOCK_BYTES", 1001)
    monkeypatch.setattr(npy, "_SPLIT_NUMBERS", 400)


def ipc(new, **options):
    def write(path):
        with new(str(path), TABLE.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(TABLE, 70)

    return write


def raw(data):
    return lambda path: path.write_bytes(data)


def saved(array):
    def write(path):
        with open(path, "wb") as file:
            np.save(file, array)

    return write


WRITERS = {
    "a.jsonl": raw(LINES.encode()),
    "json without suffix": raw(LINES.rstrip().encode()),
    "a.ndjson.gz": raw(gzip.compress(LINES.encode())),
    "a.jsonl.zst": raw(pa.compress(LINES.encode(), "zstd", asbytes=True)),
    "windows.jsonl": raw(LINES.replace("\n", " \r\n\r\n ").encode("utf-8-sig")),
    "utf16.jsonl": raw(LINES.replace("\n", "\r").encode("utf-16")),
    "text without suffix": lambda path: pyarrow.csv.write_csv(TABLE, path),
    "a.feather": ipc(pa.ipc.new_file, compression="lz4"),
    "file without suffix": ipc(pa.ipc.new_file),
    "stream without suffix": ipc(pa.ipc.new_stream),
    "c.npy": saved(A),
    "fortran.npy": saved(np.asfortranarray(A)),
    "big-endian without suffix": saved(A.astype(">f8")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_its_rows_in_order(name, tmp_path):
    WRITERS[name](tmp_path / name)
    factors = finalize.qb(ss.ingest(tmp_path, keep_q=True))
    assert_allclose(factors.Q @ factors.B, A, atol=1e-12)
    picked = ss.ingest(tmp_path, columns=["x2", "x0"])
    assert_allclose(finalize.covariance(picked), np.cov(A[:, [2, 0]].T))


@pytest.mark.parametrize("name", ["a.jsonl", "a.ndjson.gz", "a.feather", "c.npy"])
def test_a_file_that_is_cut_short_is_named(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ss.DataError, match=name):
        ss.ingest(path)


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", ["a.jsonl", "a.feather"])
def test_a_file_read_whole_is_not_read_again(name, pool, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name)
    with ThreadPoolExecutor(2) as executor:
        how = {"executor": executor} if pool else {}
        sketch = ss.Sketch.from_bytes(ss.ingest(tmp_path, **how).to_bytes())
        monkeypatch.setattr(type(find_files(tmp_path)[0]), "read", None)
        with pytest.warns(ss.SketchWarning, match="Skipped 300 rows"):
            sketch.ingest(tmp_path, **how)
    assert (sketch.n_rows, sketch.n_replayed) == (300, 300)


def test_a_checkpoint_within_a_file_goes_on_from_there(tmp_path):
    WRITERS["a.jsonl"](path := tmp_path / "a.jsonl")
    writer, checkpoint = Transaction(ss.Sketch()._current(), 1), str(tmp_path / "checkpoint")

    def stop():
        _save(writer.state, checkpoint)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        feed.feed(writer, find_files(path), None, False, stop)
    reading = Reading({}, workers=1, progress=False)
    with pytest.warns(ss.SketchWarning, match="Skipped"):
        sketch = sketch_resuming(Sources([], [str(path)]), reading, "out", checkpoint, 60)
    assert 0 < sketch.n_replayed < 300
    assert_allclose(finalize.covariance(sketch), np.cov(A.T))


def test_progress_adds_up_to_the_size_of_a_file_of_unknown_length(tmp_path, monkeypatch):
    WRITERS["a.jsonl"](tmp_path / "a.jsonl")
    steps = []
    monkeypatch.setattr(feed, "progress_bar", lambda *_: nullcontext(lambda *s: steps.append(s)))
    ss.ingest(tmp_path, progress=True)
    assert np.min(steps) >= 0
    assert_allclose(np.sum(steps, axis=0), [300, len(LINES)])


def ingested(tmp_path, rows, **options):
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    stats = finalize.stats(ss.ingest(tmp_path, missing="zero", **options)).to_pydict()
    return pytest.approx(dict(zip(stats["column"], stats["mean"], strict=True)))


def test_fields_may_turn_to_float_start_as_null_or_be_left_out(tmp_path):
    rows = [{"a": 1, "b": None, "id": [7, "x"][i % 2], "v": [None, 2]} for i in range(199)]
    rows += [{"a": 1.5, "b": 400}]
    expected = {"a": 1.0025, "b": 2, "v[0]": 0, "v[1]": 1.99}
    assert ingested(tmp_path, rows, exclude="id") == expected


def test_a_field_that_first_comes_late_is_reported_or_used_when_named(tmp_path):
    rows = [{"a": 1}] * 199 + [{"a": 1, "late": 200}] + [{}] * 800
    with pytest.warns(ss.SketchWarning, match="Left out 'late', found in .*a.jsonl"):
        assert ingested(tmp_path, rows) == {"a": 0.2}
    assert ingested(tmp_path, rows, columns=["late"]) == {"late": 0.2}


@pytest.mark.parametrize(
    "line",
    [b"null", b"[1]", b'{"a": 1', b'{"a": }', b'{"a": "no"}', b'{"a": 1} {"a": 2}',
     b'{"a": 1, "a": 2}', b'{"b": "\xff"}', b'{"b": %b}' % (b"[" * 10**5 + b"]" * 10**5),
     b'{"b":\n' * 10**5],
    ids=range(10),
)  # fmt: skip
def test_a_bad_line_is_named(line, tmp_path):
    (tmp_path / "a.jsonl").write_bytes(b'{"a": 1}\r\n\r\n' * 150 + line + b'\n{"a": 1}\n')
    with pytest.raises(ss.DataError, match="a.jsonl, line 301: "):
        ss.ingest(tmp_path)


def test_a_saved_sketch_is_not_data(tmp_path):
    ss.ingest(A).save(tmp_path / "a.arrow")
    with pytest.raises(ss.DataError, match="a.arrow is a saved sketch"):
        ss.ingest(tmp_path)


@pytest.mark.parametrize("dtype", ["?", "i1", ">u2", "f2", "g"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("is_remote", [False, True])
def test_arrays_of_any_real_type_are_read(dtype, order, is_remote, tmp_path, monkeypatch):
    array = np.abs(A).round().astype(dtype, order=order)
    np.save(tmp_path / "a.npy", array)
    if is_remote:
        monkeypatch.setattr(npy, "Disk", ())  # No store is then local.
    found = read_splits(find_files(tmp_path)[0].splits(), ["x0", "x2"], 50, 2)
    table = pa.Table.from_batches(batch for *_, batch in found)
    assert np.array_equal(np.column_stack(table.columns), array[:, [0, 2]])


@pytest.mark.parametrize(
    ("array", "message"),
    [(A.astype(object), "holds object"), (A * 1j, "holds complex"), (A[None], "has shape")],
)
def test_pickles_and_other_arrays_are_refused(array, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ss.DataError, match=f"a.npy {message}"):
        ss.ingest(tmp_path)


PEAK = """
import sys
from streamsketch._sources.find import find_files
from streamsketch._sources.scan import read_splits
for _ in read_splits(find_files(sys.argv[1])[0].splits(), None, 8192, 1):
    pass
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("by_column", [False, True])
def test_a_mapped_file_does_not_stay_in_memory(by_column, tmp_path):
    peaks, path = [], tmp_path / "a.npy"
    for n_rows in (20_000, 400_000):  # The larger file holds 190 MB more.
        np.lib.format.open_memmap(path, "w+", "f8", (n_rows, 64), by_column)
        peaks.append(1024 * int(subprocess.check_output([sys.executable, "-c", PEAK, path])))
        os.remove(path)
    assert peaks[1] - peaks[0] < 60e6
