from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest


def hat(A, rows):
    return np.sum(rows @ np.linalg.inv(A.T @ A) * rows, axis=1)


def test_the_top_rows_come_with_their_file_number_and_other_columns(run, A):
    scores = hat(A, A)
    top = np.argsort(-scores)[:7]
    found = run("leverage data --top 7 --json").json()
    places = [(row["file"], row["row"]) for row in found["rows"]]
    assert places == [(f"data/{i // 300}.parquet", i % 300) for i in top]
    assert [row["score"] for row in found["rows"]] == pytest.approx(scores[top])
    assert (found["rows"][0]["columns"], found["n_scored"]) == ({"note": "text"}, 600)
    file, row = places[0]
    assert run("leverage data --top 7").row(file)[1:] == [str(row), f"{scores.max():.6g}", "text"]


def test_rank_scores_within_the_leading_directions(run, A):
    U = np.linalg.svd(A, full_matrices=False)[0]
    best = run("leverage data --top 1 --rank 2 --json").json()["rows"][0]
    assert best["score"] == pytest.approx(np.sum(U[:, :2] ** 2, axis=1).max())


def test_data_is_scored_against_a_saved_sketch_and_not_added_to_it(run, A):
    run("sketch data/0.parquet -o first.sketch")
    found = run("leverage first.sketch data/1.parquet --top 1000 --json").json()
    expected = np.sort(hat(A[:300], A[300:]))[::-1]
    assert [row["score"] for row in found["rows"]] == pytest.approx(expected)
    alone = run("leverage first.sketch")
    assert alone.status == 1
    assert "Name the data" in alone.err


def test_rows_are_numbered_across_row_groups_and_gaps(run):
    table = pa.table(
        {
            "x": [1.0, None, 2, 1, 9, 2],
            "id": [Decimal(i) for i in range(6)],
            "at": pa.array([1] * 6, pa.timestamp("ns")),
            "blob": [b"\xff"] * 6,
            "tags": [[{"name": "a"}]] * 6,
        }
    )
    pq.write_table(table, "odd.parquet", row_group_size=2)
    found = run("leverage odd.parquet --columns x --top 2 --json").json()
    assert [row["row"] for row in found["rows"]] == [4, 2]
    assert (found["n_scored"], found["n_dropped"]) == (5, 1)
    assert found["rows"][0]["columns"] == {
        "id": "4",
        "at": "1970-01-01 00:00:00.000000001",
        "blob": "ff",
        "tags": [{"name": "a"}],
    }


def test_a_refused_row_is_named_with_its_file(run):
    pq.write_table(pa.table({"x": [1.0, 2]}), "good.parquet")
    pq.write_table(pa.table({"x": [1.0, 2, 3, None]}), "bad.parquet", row_group_size=2)
    run("sketch good.parquet -o good.sketch --missing error")
    outcome = run("leverage good.sketch good.parquet bad.parquet")
    assert outcome.status == 1
    assert "row 3 of bad.parquet" in outcome.err
