import gzip
import os
import threading

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.live import polling
from streamsketch._sources.stores import Disk
from tests.sketch.live.landing import (
    append,
    assert_holds,
    csv_lines,
    parquet,
    rows,
    until,
    until_counts,
)


def test_a_folder_may_appear_after_the_start_and_snapshots_stay_as_they_were(tmp_path, follow):
    follower = follow(tmp_path / "later")
    assert (follower.running, follower.snapshot().n_rows) == (True, 0)
    (tmp_path / "later/deep").mkdir(parents=True)
    (tmp_path / "later/b.parquet").write_bytes(parquet(0, 100))
    until_counts(follower, n_files=1)
    early = follower.snapshot()
    (tmp_path / "later/deep/a.parquet").write_bytes(parquet(100, 250))
    until_counts(follower, n_files=2, n_rows=250, n_waiting=0)
    assert_holds(early, 0, 100)
    early.update(rows(0, 5))
    assert_holds(follower.snapshot(), 0, 250)


def test_a_relative_path_outlasts_a_change_of_folder(folder, follow, monkeypatch):
    monkeypatch.chdir(folder)
    follower = follow("*.parquet")
    monkeypatch.chdir(folder.parent)
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    until_counts(follower, n_rows=10)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("b.parquet", parquet(10, 5000, row_group_size=500)),
        ("b", parquet(10, 5000)),
        ("b.csv.gz", gzip.compress(b"x,y\n" + csv_lines(10, 5000))),
    ],
    ids=["parquet", "no suffix", "gzip"],
)
def test_a_file_that_is_being_written_is_waited_for(folder, follow, polls, name, data):
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    follower = follow(folder)
    until_counts(follower, n_rows=10)
    for piece in (b"", data[:2], data[2:-2000], data[-2000:-4]):
        append(folder / name, piece)
        polls()
        assert follower.counts().items() >= {"n_rows": 10, "n_waiting": 1, "n_bad": 0}.items()
    append(folder / name, data[-4:])
    until_counts(follower, n_files=2, n_waiting=0)
    assert_holds(follower.snapshot(), 0, 5000)


def test_a_temporary_name_is_read_only_after_the_rename(folder, follow, polls):
    (folder / "a.parquet.tmp").write_bytes(parquet(0, 10))
    follower = follow(folder)
    polls()
    assert (follower.counts()["n_rows"], follower.counts()["n_waiting"]) == (0, 1)
    (folder / "a.parquet.tmp").rename(folder / "a.parquet")
    until_counts(follower, n_rows=10, n_waiting=0)


def test_a_broken_file_is_reported_once_stops_nothing_and_can_be_mended(folder, follow, polls):
    for number in range(1, 9):
        (folder / f"{number}.parquet").write_bytes(parquet(10 * number, 10 * number + 10))
    (folder / "0.parquet").write_bytes(parquet(0, 10)[:-9])
    pq.write_table(pa.table({"z": [1.0]}), folder / "5z.parquet")
    with pytest.warns(ss.SketchWarning) as warned:
        follower = follow(folder, patience=0.1)
        until_counts(follower, n_bad=2, n_files=8, n_waiting=0)
        polls(10)
    first, second = sorted(str(each.message) for each in warned)
    assert "0.parquet" in first and "5z.parquet" in second and "'x'" in second
    assert_holds(follower.snapshot(), 10, 90)
    (folder / "5z.parquet").unlink()
    (folder / ".new").write_bytes(parquet(0, 10))
    (folder / ".new").rename(folder / "0.parquet")
    until_counts(follower, n_bad=0, n_files=9)
    assert_holds(follower.snapshot(), 0, 90)


def test_a_file_that_fails_in_its_last_rows_adds_none(folder, follow):
    table, reports = rows(0, 1000), []
    table = table.set_column(1, "y", pa.array([*table["y"].to_pylist()[:-1], None]))
    pq.write_table(table, folder / "a.parquet", row_group_size=100)
    (folder / "b.parquet").write_bytes(parquet(0, 10))
    follower = follow(
        folder, missing="error", stop_at_end=True, on_error=lambda *report: reports.append(report)
    )
    assert follower.wait(120)
    assert [path for path, _ in reports] == [str(folder / "a.parquet")]
    assert_holds(follower.snapshot(), 0, 10)


def test_a_wrong_column_is_reported_and_a_raising_callback_stops_the_follower(folder, follow):
    def refuse(path, reason):
        raise RuntimeError(reason)

    (folder / "a.parquet").write_bytes(parquet(0, 10))
    follower = follow(folder, columns=["z"], patience=0.01, on_error=refuse)
    until(lambda: not follower.running)
    for call in (follower.snapshot, follower.wait, follower.stop):
        with pytest.raises(RuntimeError, match="'z'"):
            call()


def test_moved_files_add_nothing_copies_count_and_a_rewritten_one_is_reported(folder, follow):
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    reports = []
    follower = follow(folder, patience=0.2, on_error=lambda *report: reports.append(report))
    until_counts(follower, n_rows=10)
    (folder / "a.parquet").rename(folder / "b.parquet")
    os.utime(folder / "b.parquet", (1, 1))
    (folder / ".c").write_bytes(parquet(10, 20))
    (folder / ".c").rename(folder / "c.parquet")
    until_counts(follower, n_files=2, n_rows=20)
    (folder / ".c").write_bytes(parquet(10, 20))
    (folder / ".c").rename(folder / "copy.parquet")
    until_counts(follower, n_files=3, n_rows=30)
    (folder / "b.parquet").write_bytes(parquet(50, 90))
    until_counts(follower, n_bad=1, n_rows=30)
    assert "has changed" in reports[-1][1]


def test_a_file_that_vanishes_between_listing_and_reading_is_forgotten(folder, follow, monkeypatch):
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    (folder / "b.parquet").write_bytes(parquet(10, 20))
    feed = polling.feed

    def late(*given, **named):
        (folder / "b.parquet").unlink(missing_ok=True)
        feed(*given, **named)

    monkeypatch.setattr(polling, "feed", late)
    until_counts(follow(folder), n_rows=10, n_files=1, n_waiting=0, n_bad=0)


@pytest.mark.parametrize("call", ["open", "children"])
def test_an_outage_is_reported_and_outlasted(folder, follow, monkeypatch, call):
    def unreachable(*_):
        raise TimeoutError("The store does not answer")

    follower = follow(folder, patience=0.05)
    with monkeypatch.context() as patch, pytest.warns(ss.SketchWarning, match="answer") as warned:
        patch.setattr(Disk, call, unreachable)
        (folder / ".a").write_bytes(parquet(0, 10))
        (folder / ".a").rename(folder / "a.parquet")
        until(lambda: len(warned))
    until_counts(follower, n_rows=10, n_bad=0)


def test_a_window_keeps_the_latest_rows_across_a_restart(folder, follow, tmp_path):
    arguments = {"window": 100, "step": 10, "time": "x", "checkpoint": tmp_path / "state"}
    for start in (0, 150):
        (folder / f"{start}.parquet").write_bytes(parquet(start, start + 150))
        assert follow(folder, stop_at_end=True, **arguments).wait(120)
    sketch = ss.Window.load(tmp_path / "state").sketch()
    assert (sketch.n_rows, sketch.columns) == (100, ("y",))
    assert ss.finalize.stats(sketch)["mean"][0].as_py() == pytest.approx(
        rows(200, 300)["y"].to_numpy().mean()
    )
    with pytest.raises(ss.SketchError, match="time='x'"):
        follow(folder, **arguments | {"time": "y"})


def test_a_backlog_is_saved_as_it_goes_and_holds_up_neither_snapshots_nor_stop(
    folder, follow, tmp_path, monkeypatch
):
    for number in range(8):
        (folder / f"{number}.parquet").write_bytes(parquet(10 * number, 10 * number + 10))
        os.utime(folder / f"{number}.parquet", (1, 1))
    entered, release, add = threading.Event(), threading.Event(), Transaction.add

    def slow(self, batch, *rest):
        if batch["x"][0].as_py() == 50:
            entered.set()
            assert release.wait(120)
        add(self, batch, *rest)

    monkeypatch.setattr(polling, "_GROUP_FILES", 2)
    monkeypatch.setattr(Transaction, "add", slow)
    follower = follow(folder, checkpoint=tmp_path / "state", checkpoint_interval=1e-9)
    assert entered.wait(120)
    assert_holds(follower.snapshot(), 0, 40)
    assert_holds(ss.load(tmp_path / "state"), 0, 40)
    follower._loop.stopping = True
    release.set()
    follower.stop()
    assert_holds(follower.snapshot(), 0, 40)
    assert follow(folder, checkpoint=tmp_path / "state", stop_at_end=True).wait(120)
    assert_holds(ss.load(tmp_path / "state"), 0, 80)


@pytest.mark.parametrize("count", [50, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_poll_of_unchanged_files_opens_none(folder, follow, polls, tmp_path, monkeypatch, count):
    for number in range(count):
        (folder / f"{number}.parquet").write_bytes(parquet(number, number + 1))
    opened, open_file = [], Disk.open
    monkeypatch.setattr(Disk, "open", lambda *given: opened.append(given) or open_file(*given))
    follower = follow(folder, checkpoint=tmp_path / "state", checkpoint_interval=600)
    until(lambda: follower.counts()["n_files"] == count, 600)
    assert len(opened) >= count
    opened.clear()
    polls(2)
    follower.stop()
    assert not opened
    follower = follow(folder, checkpoint=tmp_path / "state")
    until_counts(follower, n_files=count)
    assert not opened
    (folder / "new.parquet").write_bytes(parquet(count, count + 1))
    until_counts(follower, n_files=count + 1)
    assert {os.path.basename(path) for _, path in opened} == {"new.parquet"}
    assert_holds(follower.snapshot(), 0, count + 1)


@pytest.mark.parametrize(
    ("path", "arguments", "message"),
    [
        (rows(0, 1), {}, "takes the path"),
        ("-", {}, "takes the path"),
        ([], {}, "takes the path"),
        ("a", {"interval": 0}, "interval must be"),
        ("a", {"half_life": "1h"}, "needs time"),
        ("a", {"window": "1h", "time": "t"}, "go together"),
        ("a", {"rnak": 3}, "Did you mean 'rank'"),
    ],
)
def test_mistakes_are_refused_at_once(path, arguments, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.Follower(path, **arguments)


def test_a_warning_that_each_new_file_earns_is_given_once(folder, follow):
    (folder / "0.parquet").write_bytes(parquet(0, 10))
    with pytest.warns(ss.SketchWarning, match="Left out 'z'") as warned:
        follower = follow(folder)
        for number in range(1, 4):
            until_counts(follower, n_files=number)
            table = rows(10 * number, 10 * number + 10).append_column("z", [[1.0] * 10])
            pq.write_table(table, folder / f"{number}.parquet")
        until_counts(follower, n_files=4)
    assert len(warned) == 1


def test_deleted_files_keep_their_rows_and_warn_of_compaction(folder, follow):
    for start in (0, 10):
        (folder / f"{start}.parquet").write_bytes(parquet(start, start + 10))
    follower = follow(folder)
    until_counts(follower, n_rows=20)
    with pytest.warns(ss.SketchWarning, match="compaction") as warned:
        (folder / "0.parquet").unlink()
        until(lambda: len(warned))
    assert_holds(follower.snapshot(), 0, 20)


def test_where_warnings_are_errors_a_broken_file_is_logged_instead(folder, caplog):
    (folder / "a.parquet").write_bytes(b"PAR1")
    with ss.Follower(folder, interval=0.02, patience=0.01) as follower:
        until_counts(follower, n_bad=1)
        (folder / "b.parquet").write_bytes(parquet(0, 10))
        until_counts(follower, n_rows=10)
    assert "a.parquet until it changes" in caplog.text
