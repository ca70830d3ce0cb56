from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamsketch as ss


def means(path):
    return ss.finalize.stats(ss.load(path))["mean"].to_numpy()


@pytest.mark.parametrize("inputs", ["data", "data/*.parquet", "data/0.parquet data/1.parquet"])
def test_sketch_reads_folders_globs_and_files(run, A, inputs):
    done = run(f"sketch {inputs} -o all.sketch")
    assert (done.status, done.err) == (0, "")
    assert "600 rows x 4 columns" in done.out
    np.testing.assert_allclose(means("all.sketch"), A.mean(axis=0))


def test_options_reach_the_sketch(run, A):
    flags = "--rank 2 --seed 7 --exclude b,c --missing zero --no-exact --embedding-size 64 --keep-q"
    run(f"sketch data -o s --workers 1 {flags}")
    expected = {"rank": 2, "seed": 7, "missing": "zero", "exact": False, "embedding_size": 64}
    assert ss.load("s").info()["options"].items() >= (expected | {"keep_q": True}).items()
    assert ss.load("s").columns == ("a", "y")


def test_merge_holds_the_rows_of_both(run, A):
    for shard in range(2):
        run(f"sketch data/{shard}.parquet -o {shard}.sketch")
    assert run("merge 0.sketch 1.sketch -o all.sketch --json").json()["n_rows"] == 600
    np.testing.assert_allclose(means("all.sketch"), A.mean(axis=0))


def test_a_saved_sketch_is_extended_and_skips_files_it_holds(run, A):
    run("sketch data/0.parquet -o s --exclude y")
    done = run("sketch s data -o s --exclude y")
    assert done.status == 0
    assert done.err.startswith("warning: Skipped 300 rows")
    np.testing.assert_allclose(means("s"), A[:, :3].mean(axis=0))


def test_an_empty_shard_gives_a_sketch_that_merges(run, A):
    pq.write_table(pq.read_table("data/0.parquet").slice(0, 0), "empty.parquet")
    run("sketch empty.parquet -o empty.sketch")
    run("sketch data -o full.sketch")
    assert run("info empty.sketch").row("n_rows") == ["n_rows", "0"]
    assert run("merge empty.sketch full.sketch -o s --json").json()["n_rows"] == 600


def test_info_shows_counts_columns_and_options(run, A):
    run("sketch data -o s --seed 12345")
    shown = run("info s")
    assert shown.row("n_rows") == ["n_rows", "600"]
    assert shown.row("ignored_columns") == ["ignored_columns", "note"]
    assert shown.row("seed") == ["seed", "12345"]
    assert run("info s --json").json() == ss.load("s").info()


def test_a_data_file_is_never_overwritten(run, A):
    before = Path("data/1.parquet").read_bytes()
    assert run("sketch data/0.parquet -o data/1.parquet").status == 1
    assert Path("data/1.parquet").read_bytes() == before


def test_progress_stays_off_standard_output(run, A):
    done = run("sketch data -o s --progress --json")
    assert done.json()["n_rows"] == 600
    assert "600 rows" in done.err
