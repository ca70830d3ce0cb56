"""Deletes, updates and restores, checked against the rows that `deltalake` itself reads."""

# ruff: noqa: F811

import contextlib
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamsketch as ss
from streamsketch._cli import main
from streamsketch._sketch import storage
from streamsketch._sketch.ingest.feed import feed
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sources.scan import scan
from tests.sources.lake.rows import assert_holds, assert_matches, rows
from tests.sources.lake.test_delta import (  # noqa: F401
    DeltaTable,
    append,
    assert_refused,
    compact,
    deltalake,
    path,
    vacuum,
)


def live(path):
    return pa.table(DeltaTable(path).scan())


def change(path, rng, step):
    table, k = DeltaTable(path), rng.integers(5)
    fresh = rows(20 * step, 20 * step + 12, day=int(rng.integers(3)))
    match rng.choice(["append", "delete", "drop", "update", "compact", "restore", "overwrite"],
                     p=[0.3, 0.1, 0.05, 0.1, 0.2, 0.2, 0.05]):  # fmt: skip
        case "append":
            append(path, fresh)
        case "delete":
            table.delete(f"id % 5 = {k}")
        case "drop":
            table.delete(f"day = {k % 3}")
        case "update":
            table.update({"x": "x + 1", "day": str(k % 3)}, predicate=f"id % 5 = {k}")
        case "compact":
            table.optimize.compact()
        case "restore" if table.version():
            table.restore(int(rng.integers(max(0, table.version() - 4), table.version())))
        case "overwrite":
            deltalake.write_deltalake(path, fresh, mode="overwrite")


class Stopped(Exception):
    pass


def half_read(sketch, path):
    """As saved after the first batch, if a checkpoint may be written then."""
    transaction = Transaction(sketch._current(), 1)

    def stop():
        raise Stopped

    with contextlib.suppress(Stopped):
        feed(transaction, scan(path), between=stop)
    return ss.Sketch.from_bytes(bytes(storage.encode(transaction.state.flushed())))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("seed", range(4))
def test_any_history_is_followed(tmp_path, seed):
    rng = np.random.default_rng(seed)
    append(tmp_path, rows(0, 12, day=0), partition_by=["day"] if seed % 2 else None)
    often, seldom, first = (ss.ingest(tmp_path) for _ in range(3))
    groups = ss.ingest(tmp_path, by="day")
    with ThreadPoolExecutor(2) as pool:
        for step in range(1, 25):
            change(tmp_path, rng, step)
            expected = live(tmp_path)
            assert_matches(often.ingest(tmp_path), expected)
            if rng.random() < 0.3:
                seldom = half_read(seldom, tmp_path)
            elif rng.random() < 0.4:
                assert_matches(seldom.ingest(tmp_path, executor=pool), expected)
                groups.ingest(tmp_path)
                assert groups.n_rows == len(expected)
                for day in set(expected["day"].to_pylist()):
                    assert_matches(groups[day], expected.filter(pc.field("day") == day))
    assert_matches(first.ingest(tmp_path), expected)


def test_new_rows_that_were_compacted_with_held_ones_and_then_restored_count_once(path):
    sketch = ss.ingest(path)
    append(path, rows(200, 250))
    compact(path)
    DeltaTable(path).restore(2)
    DeltaTable(path).delete("id < 10")
    assert_holds(sketch.ingest(path), (10, 250))


def test_a_file_that_was_taken_out_is_read_again_after_a_restore(path):
    sketch = ss.ingest(path)
    DeltaTable(path).delete("id >= 100")
    assert_holds(sketch.ingest(path), (0, 100))
    DeltaTable(path).restore(1)
    assert_holds(sketch.ingest(path), (0, 200))


def test_a_vacuumed_file_cannot_be_taken_out(path):
    sketch = ss.ingest(path)
    DeltaTable(path).delete("id < 10")
    vacuum(path)
    assert_refused(sketch, path, r"version 2 \(DELETE\).*vacuumed")


def test_a_file_that_the_log_does_not_describe_is_refused(path):
    sketch = ss.ingest(path)
    DeltaTable(path).delete("id < 10")
    log = path / "_delta_log" / f"{2:020}.json"
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    for action in actions:
        action.get("remove", {}).pop("size", None)
    log.write_text("\n".join(map(json.dumps, actions)))
    assert_refused(sketch, path, "does not give that file's size")


@pytest.mark.parametrize("x", [{}, {"x": pa.array([1.5], pa.float32())}, {"x": [True]}])
def test_a_column_that_no_longer_reads_as_it_did_is_refused(path, x):
    sketch, table = ss.ingest(path, missing="zero"), pa.table({"id": [1], **x})
    deltalake.write_deltalake(path, table, mode="overwrite", schema_mode="overwrite")
    assert_refused(sketch, path, "Column 'x' has since been dropped or changed")


def test_rows_that_were_dropped_for_a_null_are_not_taken_out(path):
    append(path, pa.table({"id": [200, 201], "x": [None, np.sin(201)]}))
    with pytest.warns(ss.SketchWarning, match="Dropped 1 row"):
        sketch = ss.ingest(path)
    DeltaTable(path).delete("id >= 150")
    assert_holds(sketch.ingest(path), (0, 150))


def test_a_half_life_follows_only_by_a_column(path):
    by_column, at_once = (ss.ingest(path, half_life=50, time=time) for time in ("id", 5.0))
    DeltaTable(path).delete("id < 120")
    ids = np.arange(120, 200)
    expected = np.average(np.sin(ids), weights=2 ** (ids / 50))
    found = ss.finalize.stats(by_column.ingest(path, time="id"))["mean"][-1].as_py()
    assert found == pytest.approx(expected)
    with pytest.raises(ss.DataError, match="time is not a column"):
        at_once.ingest(path, time=6.0)


def test_one_group_does_not_lose_the_rows_of_others(tmp_path):
    append(tmp_path, pa.concat_tables([rows(0, 50, day=1), rows(20, 25, day=2)]))
    one = ss.ingest(tmp_path, by="day")[1]
    DeltaTable(tmp_path).delete("day = 2")
    assert_refused(one, tmp_path, "taken from groups")


def test_the_command_saves_no_half_of_a_delete(path, tmp_path, monkeypatch):
    ss.ingest(path).save(checkpoint := tmp_path / "half")
    DeltaTable(path).delete("id < 10")
    output, add = tmp_path / "all.sketch", Transaction.add
    command = ["sketch", str(path), "-o", str(output), "--checkpoint", str(checkpoint)]
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as ending:
        patch.setattr(Transaction, "add", lambda *a: (add(*a), signal.raise_signal(signal.SIGINT)))
        main(command)
    assert ending.value.code == 130
    assert_holds(ss.load(checkpoint), (0, 200))
    with pytest.raises(SystemExit):
        main(command)
    assert_holds(ss.load(output), (10, 200))
