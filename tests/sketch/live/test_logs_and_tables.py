import pytest
from deltalake import DeltaTable, write_deltalake

import streamsketch as ss
from streamsketch._sketch.ingest.transaction import Transaction
from tests.sketch.live.landing import (
    append,
    assert_holds,
    csv_lines,
    json_lines,
    rows,
    until,
    until_counts,
)

LOGS = pytest.mark.parametrize(
    ("name", "header", "lines"),
    [("app.csv", b"x,y\n", csv_lines), ("app.jsonl", b"", json_lines)],
    ids=["csv", "json"],
)


@LOGS
def test_a_log_adds_only_whole_lines(folder, follow, polls, name, header, lines):
    follower, text = follow(folder / name), header + lines(0, 30)
    cuts = [0, 2, len(header + lines(0, 10)) + 6, len(text) - 1, len(text)]
    for start, stop, count in zip(cuts, cuts[1:], [0, 10, 29, 30], strict=False):
        append(folder / name, text[start:stop])
        polls()
        assert follower.snapshot().n_rows == count
    assert_holds(follower.snapshot(), 0, 30)
    assert follower.snapshot().n_replayed == 0


@LOGS
@pytest.mark.parametrize("how", ["rename", "copy and truncate"])
def test_rotation_loses_and_doubles_nothing(folder, follow, tmp_path, name, header, lines, how):
    log, old = folder / name, folder / f"{name}.1"
    append(log, header + lines(0, 10))
    assert follow(folder, checkpoint=tmp_path / "state", stop_at_end=True).wait(120)
    append(log, lines(10, 20))
    log.rename(old) if how == "rename" else old.write_bytes(log.read_bytes())
    log.write_bytes(header + lines(20, 50))
    follower = follow(folder, checkpoint=tmp_path / "state")
    until_counts(follower, n_files=2)
    assert_holds(follower.snapshot(), 0, 50)
    append(log, lines(50, 60))
    old.rename(folder / f"{name}.2")
    log.rename(old)
    log.write_bytes(header + lines(60, 70))
    until_counts(follower, n_files=3, n_rows=70)
    assert_holds(follower.snapshot(), 0, 70)


def test_a_log_with_a_bad_line_is_reported_once_though_it_keeps_growing(folder, follow, polls):
    log, reports = folder / "app.jsonl", []
    append(log, json_lines(0, 10))
    follower = follow(log, patience=0.3, on_error=lambda *report: reports.append(report))
    until_counts(follower, n_rows=10)
    append(log, b"{oops\n")
    until(lambda: append(log, json_lines(10, 11)) or reports)
    append(log, json_lines(10, 11))
    polls()
    assert len(reports) == follower.counts()["n_bad"] == 1
    assert_holds(follower.snapshot(), 0, 10)


@pytest.mark.parametrize("kind", ["log", "table"])
def test_a_long_read_that_is_stopped_halfway_is_kept(folder, tmp_path, follow, monkeypatch, kind):
    if kind == "log":
        append(folder / "app.jsonl", json_lines(0, count := 150_000))
    else:
        for start in range(0, count := 30, 10):
            write_deltalake(folder, rows(start, start + 10), mode="append")
    follower, add = ss.Follower(folder, checkpoint=tmp_path / "state"), Transaction.add
    with monkeypatch.context() as patch:
        patch.setattr(Transaction, "add", lambda *given: (add(*given), follower.stop()))
        assert follower.start().wait(120)
    assert 0 < ss.load(tmp_path / "state").n_rows < count
    assert follow(folder, checkpoint=tmp_path / "state", stop_at_end=True).wait(120)
    assert_holds(ss.load(tmp_path / "state"), 0, count)


def test_a_delta_table_is_followed_through_compaction_and_a_delete(folder, follow, tmp_path):
    follower = follow(folder, checkpoint=tmp_path / "state")
    for start in (0, 100):
        write_deltalake(folder, rows(start, start + 100), mode="append")
        until_counts(follower, n_rows=start + 100)
    write_deltalake(folder, rows(200, 250), mode="append")
    DeltaTable(folder).optimize.compact()
    write_deltalake(folder, rows(250, 300), mode="append")
    until_counts(follower, n_rows=300, n_files=1)
    assert_holds(follower.snapshot(), 0, 300)
    DeltaTable(folder).delete("x < 50")
    until_counts(follower, n_rows=250)
    follower.stop()
    assert_holds(ss.load(tmp_path / "state"), 50, 300)


def test_a_delete_stops_a_follower_that_cannot_take_rows_out(folder, follow, tmp_path):
    write_deltalake(folder, rows(0, 100))
    follower = follow(folder, checkpoint=tmp_path / "state", sample_size=5)
    until_counts(follower, n_rows=100)
    DeltaTable(folder).delete("x < 50")
    with pytest.raises(ss.DataError, match="deleted or updated.*sample_size"):
        follower.wait(120)
    assert_holds(ss.load(tmp_path / "state"), 0, 100)


@pytest.mark.parametrize("step", ["add", "take_out"])
def test_a_follower_that_stops_amid_a_delete_keeps_the_version_before(
    folder, follow, tmp_path, monkeypatch, step
):
    write_deltalake(folder, rows(0, 100))
    follower, original = follow(folder, checkpoint=tmp_path / "state"), getattr(Transaction, step)
    until_counts(follower, n_rows=100)
    with monkeypatch.context() as patch:
        patch.setattr(Transaction, step, lambda *given: (original(*given), follower.stop()))
        DeltaTable(folder).delete("x < 30")
        assert follower.wait(120)
    assert_holds(ss.load(tmp_path / "state"), 0, 100)
    assert follow(folder, checkpoint=tmp_path / "state", stop_at_end=True).wait(120)
    assert_holds(ss.load(tmp_path / "state"), 30, 100)


def test_a_table_whose_first_commit_is_slow_is_not_counted_twice(folder, follow, tmp_path, polls):
    write_deltalake(tmp_path / "table", rows(0, 100))
    follower = follow(folder)
    for path in (tmp_path / "table").glob("*.parquet"):
        path.rename(folder / path.name)
    until_counts(follower, n_rows=100)
    (tmp_path / "table/_delta_log").rename(folder / "_delta_log")
    write_deltalake(folder, rows(100, 130), mode="append")
    until(lambda: follower.snapshot().n_rows > 100)
    assert_holds(follower.snapshot(), 0, 130)


def test_a_log_named_alone_is_followed_into_its_rotated_copy(folder, follow, tmp_path, polls):
    log, arguments = folder / "app.jsonl", {"checkpoint": tmp_path / "state", "patience": 0.01}
    append(log, json_lines(0, 10))
    assert follow(log, stop_at_end=True, **arguments).wait(120)
    append(log, json_lines(10, 20))
    log.rename(folder / "app.jsonl.1")
    append(log, json_lines(20, 30))
    follower = follow(log, **arguments)
    until_counts(follower, n_rows=30)
    append(log, json_lines(30, 35))
    until_counts(follower, n_rows=35)
    log.rename(folder / "app.jsonl.1")
    log.write_bytes(b"")  # A quiet log is not a broken one.
    polls(5)
    append(log, json_lines(35, 40))
    until_counts(follower, n_rows=40)
    assert_holds(follower.snapshot(), 0, 40)


def test_a_last_line_that_stays_unfinished_is_reported(folder, follow):
    append(folder / "a.csv", b"x,y\n" + csv_lines(0, 10)[:-1])
    with pytest.warns(ss.SketchWarning, match="a.csv' has no line break") as warned:
        follower = follow(folder, patience=0.1)
        until(lambda: len(warned))
    assert follower.counts().items() >= {"n_rows": 9, "n_waiting": 1, "n_bad": 0}.items()
    append(folder / "a.csv", b"\n")
    until_counts(follower, n_rows=10, n_waiting=0)
