import os

import pytest

import streamsketch as ss


def test_a_folder_of_sketches_is_their_sum(run, A):
    os.mkdir("saved")
    for shard in range(2):
        run(f"sketch data/{shard}.parquet -o saved/{shard}.sketch")
    assert run("info saved --json").json()["n_rows"] == 600
    assert run("merge saved -o all.sketch --json").json()["n_rows"] == 600
    assert run("stats saved --json").json()[0]["mean"] == pytest.approx(A[:, 0].mean())


def test_a_folder_that_also_holds_data_is_data(run, A):
    run("sketch data/0.parquet -o data/half.sketch")
    assert run("stats data --json").json()[0]["mean"] == pytest.approx(A[:, 0].mean())


def test_merged_windows_stay_a_window(run):
    for name, times in {"a": [0, 50], "b": [65, 70]}.items():
        ss.Window(60, 10).update([{"t": t, "x": t} for t in times], time="t").save(f"{name}.sketch")
    assert "a window of 3 rows" in run("merge a.sketch b.sketch -o all.sketch").out
    assert ss.Window.load("all.sketch").advance(115).n_rows == 2
    facts = run("info all.sketch --json").json()
    assert (facts["span"], facts["step"], facts["time"]) == (60, 10, 70)
    assert run("stats a.sketch b.sketch --json").json()[0]["mean"] == pytest.approx(185 / 3)
