import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from tests.sketch.live.landing import append, until, until_counts
from tests.sketch.live.test_checkpoints import saved_rows, spawn  # noqa: F401
from tests.tenants import assert_grouped, sales

BY = ["shop", "till"]


def test_a_follower_keeps_groups_through_a_restart(folder, follow, tmp_path):
    state = tmp_path / "state.sketch"
    follower = follow(folder, by=BY, checkpoint=state)
    assert len(follower.snapshot()) == 0
    pq.write_table(sales(0, 100), folder / "a.parquet")
    until_counts(follower, n_rows=100)
    early = follower.snapshot()
    pyarrow.csv.write_csv(sales(100, 200), folder / "b.csv")
    until_counts(follower, n_rows=200)
    follower.stop()
    assert_grouped(early, sales(0, 100), BY)
    for other in (None, "shop"):
        with pytest.raises(ss.SketchError, match=f"made with by=.*till.*follower has .*{other}"):
            follow(folder, by=other, checkpoint=state)
    pq.write_table(sales(200, 300), folder / "c.parquet")
    assert follow(folder, by=BY, checkpoint=state, stop_at_end=True).wait(120)
    assert_grouped(ss.load(state), sales(0, 300), BY)


def test_a_file_without_the_key_is_reported_and_leaves_no_trace(folder, follow):
    pq.write_table(sales(0, 100), folder / "a.parquet")
    pq.write_table(sales(500, 600).drop_columns("shop"), folder / "b.parquet")
    pq.write_table(sales(100, 200), folder / "c.parquet")
    bad = []
    follower = follow(folder, by=BY, stop_at_end=True, on_error=lambda *fault: bad.append(fault))
    assert follower.wait(120)
    assert_grouped(follower.snapshot(), sales(0, 200), BY)
    assert len(bad) == 1 and "b.parquet" in bad[0][0] and "'shop'" in bad[0][1]


def test_groups_decay_by_one_clock(folder, follow):
    table = sales(0, 200).append_column("t", [np.arange(200.0)])
    pq.write_table(table[100:], folder / "a.parquet")
    pq.write_table(table[:100], folder / "b.parquet")
    follower = follow(folder, by="till", half_life=30, time="t", stop_at_end=True)
    assert follower.wait(120)
    for till, rows in table.to_pandas().groupby("till"):
        norms = np.sqrt(0.5 ** ((199 - rows.t) / 30) @ rows[["x", "y"]] ** 2)
        np.testing.assert_allclose(ss.finalize.stats(follower.snapshot()[till])["norm"], norms)


@pytest.mark.slow
def test_kills_leave_each_group_exact(folder, tmp_path, spawn, follow):  # noqa: F811
    state = tmp_path / "state.sketch"
    append(folder / "log.csv", b"x,shop,till,y\n")
    for start in range(0, 600, 200):
        pq.write_table(sales(start, start + 100), folder / f"{start}.parquet")
        process = spawn("-o", state, "--checkpoint-every", "0", "--by", "shop,till")
        until(lambda: saved_rows(state) > start)  # noqa: B023
        lines = sales(start + 100, start + 200).to_pandas().to_csv(header=False, index=False)
        append(folder / "log.csv", lines.encode())
        process.kill()
        process.wait()
    assert follow(folder, by=BY, checkpoint=state, stop_at_end=True).wait(120)
    assert_grouped(ss.load(state), sales(0, 600), BY)
