import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from tests.tenants import assert_grouped, sales

BY = ["shop", "till"]


@pytest.fixture(autouse=True)
def shards(tmp_path):
    (tmp_path / "data").mkdir()
    for shard in range(2):
        pq.write_table(sales(100 * shard, 100 * shard + 100), tmp_path / f"data/{shard}.parquet")


def test_groups_are_saved_merged_extended_and_described(run):
    for shard in range(2):
        said = run(f"sketch data/{shard}.parquet -o {shard}.sketch --by shop,till").out
        assert "100 rows x 2 columns in 12 groups" in said
    assert run("merge 0.sketch 1.sketch -o merged.sketch").status == 0
    assert run("sketch 0.sketch data -o grown.sketch --by shop --by till").status == 0
    for name in ("merged.sketch", "grown.sketch"):
        assert_grouped(ss.load(name), sales(0, 200), BY)
    facts = run("info merged.sketch --json").json()
    assert (facts["by"], facts["n_groups"], facts["n_rows"]) == (BY, 12, 200)
    assert run("info merged.sketch").row("by") == ["by", "shop,", "till"]


@pytest.mark.parametrize("made", ["", "--by till"])
def test_other_keys_than_those_saved_are_refused(run, made):
    run(f"sketch data/0.parquet -o a.sketch --columns x,y {made}")
    run("sketch data/1.parquet -o b.sketch --columns x,y --by shop")
    assert "--by cannot change a.sketch" in run("stats a.sketch --by shop").err
    assert run("merge a.sketch b.sketch -o c.sketch").status == 1
    line = "sketch data -o c.sketch --columns x,y --by shop --checkpoint a.sketch"
    assert "a run with other options" in run(line).err


def test_groups_resume_from_a_checkpoint(run):
    run("sketch data/0.parquet -o part.sketch --by shop,till")
    outcome = run("sketch data -o out.sketch --by shop,till --checkpoint part.sketch")
    assert "which holds 100 rows" in outcome.err
    assert_grouped(ss.load("out.sketch"), sales(0, 200), BY)


def test_stats_has_a_row_for_each_group_and_column(run):
    run("sketch data -o out.sketch --by till")
    means = sales(0, 200).to_pandas().groupby("till")[["x", "y"]].mean().stack().to_dict()
    for line in ("stats data --by till", "stats out.sketch"):
        records = run(line, "--json").json()
        assert {(r["till"], r["column"]): r["mean"] for r in records} == pytest.approx(means)
        assert run(line).row("2")[:3] == ["2", "x", "66"]


@pytest.mark.parametrize("question", ["pca", "svd", "qb", "cx --count 1"])
def test_other_questions_are_put_to_all_the_rows_and_say_so(run, question):
    run("sketch data -o out.sketch --by shop,till")
    pooled = run(f"{question} out.sketch --rank 1")
    assert pooled.out == run(f"{question} data --columns x,y --rank 1").out != ""
    assert "all groups together. There are 12," in pooled.err
    assert run(f"{question} data --by shop").status == 2


def test_stats_of_many_days(run):
    days = np.arange("2020-01-01", "2024-01-01", dtype="M8[D]")
    pq.write_table(pa.table({"day": days, "x": np.arange(len(days))}), "days.parquet")
    line = "stats days.parquet --by day"
    assert run(line).row("2020-02-01")[:5] == ["2020-02-01", "x", "1", "0", "31"]
    assert [row["day"] for row in run(line, "--json").json()] == days.astype(str).tolist()


def test_a_key_may_have_the_name_of_a_heading(run):
    pq.write_table(pa.table({"column": ["left", "right"], "x": [1.0, 2.0]}), "odd.parquet")
    assert run("stats odd.parquet --by column").row("right")[:5] == ["right", "x", "1", "0", "2"]
