"""Text files that grow, or are rotated, between two readings."""

import gzip
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sketch.ingest.feed import feed
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sources.find import find_files
from streamsketch._sources.text import log
from tests.sketch.ingest.test_identity import again, assert_holds, without_records

HEADINGS = {"csv": "x,note\n", "jsonl": ""}


def lines(kind, start, stop):
    shape = "{},a\n" if kind == "csv" else '{{"x": {}}}\n'
    return "".join(map(shape.format, range(start, stop)))


def append(path, text):
    with path.open("ab") as file:
        file.write(text if isinstance(text, bytes) else text.encode())
    return path


def begin(path, kind, start, stop):
    path.write_text(HEADINGS[kind] + lines(kind, start, stop))
    return path


def follow(sketch, folder, names=None, between=None):
    listed, transaction = find_files(folder), Transaction(sketch._current(), 1)
    files = [f for f in listed if names is None or f.name.rpartition("/")[2] in names]
    feed(transaction, files, None, False, between, listed=listed)
    return ss.Sketch.from_bytes(ss.Sketch._of(transaction.commit()).to_bytes())


@pytest.fixture(params=HEADINGS)
def kind(request):
    return request.param


@pytest.mark.parametrize("pool", [False, True])
def test_a_log_that_grows_numbers_its_rows_as_one_reading_would(tmp_path, kind, pool):
    path, options = begin(tmp_path / f"a.{kind}", kind, 0, 5), {"sample_size": 40, "columns": ["x"]}
    with ThreadPoolExecutor(2) as executor:
        how = {"executor": executor} if pool else {}
        sketch = ss.ingest(path, **options, **how)
        for start in range(5, 20, 5):
            sketch.ingest(append(path, lines(kind, start, start + 5)), **how)
    assert_holds(sketch, (0, 20))
    assert sketch.n_replayed == 0
    rows = finalize.sample(sketch).to_pydict()
    assert sorted(zip(rows["_offset"], rows["x"], strict=True)) == [(i, i) for i in range(20)]


def test_the_old_lines_of_a_long_log_are_not_read_again(tmp_path, kind, monkeypatch):
    sketch, sizes = ss.ingest(path := begin(tmp_path / f"a.{kind}", kind, 0, 600_000)), []
    read = log._Forwards.read

    def counted(self, size):
        sizes.append(len(data := read(self, size)))
        return data

    monkeypatch.setattr(log._Forwards, "read", counted)
    assert_holds(sketch.ingest(append(path, lines(kind, 600_000, 600_001))), (0, 600_001))
    assert 0 < sum(sizes) < 2**19


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_csv_file_that_is_followed_byte_by_byte_gives_its_rows(tmp_path, encoding, end):
    text = 'x,note\n10,nail\n11,"a\n12,😀"\n12,ਊ\n'.replace("\n", end)
    data, sketch = text.encode(encoding), ss.Sketch(columns=["x"])
    step = 1 if encoding == "utf-8" else 5
    for start in range(0, len(data), step):
        append(tmp_path / "a.csv", data[start : start + step])
        sketch = follow(sketch, tmp_path)
    assert_holds(sketch, (10, 13))


def test_an_inch_mark_holds_no_line_back(tmp_path):
    append(tmp_path / "a.csv", 'x,note\n0,5" nail\n1,b\n')
    assert_holds(follow(ss.Sketch(), tmp_path), (0, 2))


def test_a_growing_logs_unfinished_line_waits(tmp_path):
    sketch = ss.ingest(path := begin(tmp_path / "a.csv", "csv", 0, 10))
    append(path, "10,a\n1")
    for _ in range(2):
        sketch, said = again(sketch, path)
        assert "no line break yet" in said
        assert_holds(sketch, (0, 11))
    assert_holds(sketch.ingest(append(path, "1,a\n")), (0, 12))


def test_a_last_line_without_a_break_counts_and_must_not_grow(tmp_path):
    sketch = ss.ingest(path := append(tmp_path / "a.csv", "x\n0\n1"))
    assert_holds(sketch.ingest(append(path, "\n2")), (0, 3))
    with pytest.raises(ss.DataError, match="last line has grown"):
        sketch.ingest(append(path, "5\n"))


def test_a_fault_in_the_new_lines_has_its_true_number(tmp_path, kind):
    sketch = ss.ingest(path := begin(tmp_path / f"a.{kind}", kind, 0, 10))
    with pytest.raises(ss.DataError, match=f"line {13 if kind == 'csv' else 12}"):
        sketch.ingest(append(path, lines(kind, 10, 11) + "oops,a\n"))


def test_new_lines_that_change_the_meaning_of_the_old_are_refused(tmp_path):
    sketch = ss.ingest(path := append(tmp_path / "a.csv", "x;y\n1.5;2\n"))
    with pytest.raises(ss.DataError, match="decimal mark"):
        sketch.ingest(append(path, "2,5;3\n3,25;4\n4,5;1\n"))


def test_new_json_lines_may_lack_a_field(tmp_path):
    path = append(tmp_path / "a.jsonl", '{"x": 1, "y": 4}\n')
    sketch = ss.ingest(path, missing="zero").ingest(append(path, '{"x": 3}\n'))
    assert_allclose(finalize.stats(sketch)["mean"], [2, 2])


def test_lines_written_during_a_reading_are_left_for_the_next(tmp_path, kind):
    path = begin(tmp_path / f"a.{kind}", kind, 0, 10)
    files, transaction = find_files(path), Transaction(ss.Sketch()._current(), 1)
    append(path, lines(kind, 10, 15))
    feed(transaction, files, None)
    assert_holds(sketch := ss.Sketch._of(transaction.commit()), (0, 10))
    assert_holds(sketch.ingest(path), (0, 15))


def test_a_log_that_grew_after_a_checkpoint_within_it_goes_on(tmp_path):
    path = begin(tmp_path / "a.jsonl", "jsonl", 0, 40_000)
    transaction = Transaction(ss.Sketch()._current(), 1)
    with pytest.raises(ZeroDivisionError):
        feed(transaction, find_files(path), None, False, lambda: 1 / 0)
    sketch = ss.Sketch._of(transaction.state)
    assert 0 < sketch.n_rows < 40_000
    assert_holds(again(sketch, append(path, lines("jsonl", 40_000, 40_005)))[0], (0, 40_005))


def by_rename(path):
    path.rename(f"{path}.1")


def by_copy(path):
    shutil.copy(path, f"{path}.1")


def by_compression(path):
    append(path.with_name(f"{path.name}.1.gz"), gzip.compress(path.read_bytes()))


@pytest.mark.parametrize("rotate", [by_rename, by_copy, by_compression])
@pytest.mark.parametrize("named", ["folder", "log", "old first", "new first"])
def test_a_rotated_log_adds_its_last_lines_and_the_new_one_all(tmp_path, kind, rotate, named):
    sketch = ss.ingest(path := begin(tmp_path / "app.log", kind, 0, 10))
    rotate(append(path, lines(kind, 10, 13)))
    begin(path, kind, 13, 40)
    if named in ("folder", "log"):
        sketch, said = again(sketch, tmp_path if named == "folder" else path)
        assert not said
    else:
        for name in sorted((p.name for p in tmp_path.iterdir()), reverse=named == "old first"):
            sketch = follow(sketch, tmp_path, [name])
    assert_holds(sketch, (0, 40))
    assert_holds(again(sketch, tmp_path)[0], (0, 40))


@pytest.mark.parametrize("named", ["", "app.log"])
def test_many_rotations_that_compress_and_delete_count_each_line_once(tmp_path, kind, named):
    path, first, second = (tmp_path / f"app.log{end}" for end in ("", ".1", ".2.gz"))
    sketch = ss.ingest(begin(path, kind, 0, 5))
    for start in range(5, 55, 10):
        append(path, lines(kind, start, start + 5))
        if first.exists():
            second.write_bytes(gzip.compress(first.read_bytes()))
        path.replace(first)
        begin(path, kind, start + 5, start + 10)
        sketch, said = again(sketch, tmp_path / named)
        assert not said
        assert_holds(sketch, (0, start + 10))


def test_a_rewritten_file_is_refused_unless_it_is_a_followed_log_that_starts_afresh(tmp_path):
    sketch = ss.ingest(path := begin(tmp_path / "a.csv", "csv", 0, 5))
    grown = follow(sketch, append(path, lines("csv", 5, 10)))
    begin(path, "csv", 10, 12)
    for refused in (lambda: grown.ingest(path), lambda: follow(sketch, path)):
        with pytest.raises(ss.DataError, match="has changed"):
            refused()
    with pytest.warns(ss.SketchWarning, match="have gone"):
        assert_holds(follow(grown, path), (0, 12))
    with pytest.raises(ss.DataError, match="has changed"):
        follow(grown, begin(path, "csv", 0, 7))


def test_sketches_of_one_log_at_two_lengths_do_not_merge(tmp_path):
    short = ss.ingest(path := begin(tmp_path / "a.csv", "csv", 0, 5))
    with pytest.raises(ss.MergeError, match="different versions"):
        short.merge(ss.ingest(append(path, "5,a\n")))


def test_a_sketch_without_digests_follows_a_log_after_one_reading(tmp_path, kind):
    sketch = without_records(ss.ingest(path := begin(tmp_path / f"a.{kind}", kind, 0, 5)))
    assert_holds(again(sketch, path)[0].ingest(append(path, lines(kind, 5, 9))), (0, 9))


def test_a_log_that_rotation_left_empty_is_passed_over(tmp_path, kind):
    sketch = ss.ingest(path := begin(tmp_path / "app.log", kind, 0, 5))
    by_copy(append(path, lines(kind, 5, 7)))
    path.write_text("")
    sketch, said = again(sketch, tmp_path)
    assert (sketch.n_rows, said) == (7, "")
    begin(path, kind, 7, 9)
    assert_holds(again(sketch, tmp_path)[0], (0, 9))
