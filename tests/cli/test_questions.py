import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import finalize

QUESTIONS = {
    "qb --rank 2 --center": lambda sketch: finalize.qb(sketch, 2, center=True),
    "qb --tol 0.1": lambda sketch: finalize.qb(sketch, tol=0.1),
    "svd --rank 3": lambda sketch: finalize.svd(sketch, 3),
    "pca": finalize.pca,
    "pca --rank 2 --scale": lambda sketch: finalize.pca(sketch, 2, scale=True),
    "cx --count 2 --center": lambda sketch: finalize.cx(sketch, 2, center=True),
    "regress --target y --ridge 3": lambda sketch: finalize.regression(sketch, "y", ridge=3),
    "regress --target y,c --features a --no-intercept": lambda sketch: finalize.regression(
        sketch, ["y", "c"], ["a"], intercept=False
    ),
}


def figure(text):
    return float(text.replace(",", ""))


@pytest.mark.parametrize("question", QUESTIONS)
def test_json_is_the_results_to_dict(run, A, question):
    run("sketch data -o s --keep-q")
    assert run(question, "s", "--json").json() == QUESTIONS[question](ss.load("s")).to_dict()


def test_stats_match_numpy(run, A):
    records = run("stats data --json").json()
    assert [record["column"] for record in records] == list("abcy")
    np.testing.assert_allclose([record["std"] for record in records], A.std(axis=0, ddof=1))
    a = A[:, 0]
    expected = [600, 0, a.mean(), a.std(ddof=1), a.min(), a.max(), np.linalg.norm(a)]
    np.testing.assert_allclose([*map(figure, run("stats data").row("a")[1:])], expected, 1e-5)


@pytest.mark.parametrize("command", ["qb", "svd", "pca"])
def test_tables_show_lapacks_singular_values(run, A, command):
    spectrum = np.linalg.svdvals(A - A.mean(axis=0) if command == "pca" else A)
    done = run(f"{command} data --rank 2")
    assert "600 rows x 4 columns (exact)" in done.out
    np.testing.assert_allclose([figure(done.row(j)[1]) for j in "12"], spectrum[:2], 1e-5)
    best = np.linalg.norm(spectrum[2:]) / np.linalg.norm(spectrum)
    assert figure(done.row("Relative")[2]) == pytest.approx(best, 1e-3)


def test_cx_names_the_column_that_explains_most(run, A):
    explained = ((A.T @ A) ** 2).sum(axis=0) / (A**2).sum(axis=0)
    assert run("cx data --count 1").row("1")[1] == "abcy"[explained.argmax()]


def test_an_approximate_answer_says_so_and_how_far_off(run, wide):
    out = run("pca wide.parquet --rank 3 --no-exact").out
    assert all(mark in out for mark in ("approximate", "+/-", "(estimated)"))


def test_several_sketches_are_merged_for_a_question(run, A):
    for shard in range(2):
        run(f"sketch data/{shard}.parquet -o {shard}.sketch")
    answer = run("svd *.sketch --json").json()
    np.testing.assert_allclose(answer["singular_values"], np.linalg.svdvals(A))


@pytest.mark.parametrize("question", ["stats", "pca", "cx --count 3", "regress --target y"])
def test_column_names_are_shown_as_they_are(run, question):
    names = ["[bold]a[/bold]", "[/x] :smile:", "y"]
    columns = np.random.default_rng(0).normal(size=(3, 50))
    pq.write_table(pa.table(dict(zip(names, columns, strict=True))), "odd.parquet")
    out = run(question, "odd.parquet").out
    assert all(name in out for name in names)


def test_control_characters_in_a_name_are_spelled_out(run):
    pq.write_table(pa.table({"a\x1b[31m\tb": [1.0, 2.0]}), "odd.parquet")
    assert r"a\x1b[31m\tb" in run("stats odd.parquet").out


def test_stats_of_one_row_have_no_spread(run):
    pq.write_table(pa.table({"a": [1.0]}), "one.parquet")
    assert run("stats one.parquet").row("a")[4] == "-"
    assert run("stats one.parquet --json").json()[0]["std"] is None
