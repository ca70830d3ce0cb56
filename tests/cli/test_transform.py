import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize


@pytest.fixture
def saved(run, A):
    assert run("sketch data -o a.sketch").status == 0
    return ss.load("a.sketch")


@pytest.mark.parametrize(
    ("flags", "names", "expected"),
    [
        ("--rank 2 --whiten", "pc1 pc2", lambda s: finalize.pca(s, 2, whiten=True).transform),
        ("--to svd --rank 1", "sv1", lambda s: finalize.svd(s, 1).transform),
        ("--to qb --rank 2 --center", "q1 q2", lambda s: finalize.qb(s, 2, center=True).transform),
        (
            "--target y --features a,b",
            "predicted_y",
            lambda s: finalize.regression(s, "y", ["a", "b"]).predict,
        ),
        ("--to leverage", "leverage", lambda s: finalize.leverage(s).score),
    ],
)
def test_each_answer_is_written_in_order_beside_the_kept_columns(
    run, A, saved, flags, names, expected
):
    assert run(f"transform a.sketch data -o out.parquet --keep note,c {flags}").status == 0
    table = pq.read_table("out.parquet").to_pandas()
    assert list(table.columns) == ["note", "c", *names.split()]
    assert_allclose(table["c"], A[:, 2])
    assert_allclose(table[names.split()], expected(saved)(A).reshape(600, -1))


def test_a_row_with_a_gap_keeps_its_place_as_null_and_a_formula_stays_text(run, saved, tmp_path):
    (tmp_path / "new.csv").write_text("id,a,b,c\n=1+1,1,2,3\nsecond,,2,3\n")
    outcome = run("transform a.sketch new.csv -o out.parquet --keep id --target y")
    first, second = pq.read_table("out.parquet").to_pylist()
    assert first == {"id": "=1+1", "predicted_y": pytest.approx(8.5, abs=0.3)}
    assert second == {"id": "second", "predicted_y": None} and "1 row" in outcome.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("data -o data/1.parquet", "one of the inputs"),
        ("data -o link.parquet", "one of the inputs"),
        ("data -o a.sketch", "one of the inputs"),
        ("data -o notes.txt", "another kind of file"),
        ("data -o out.parquet --keep nota", "Did you mean 'note'"),
        ("data -o out.parquet --to regression", "--target"),
        ("data -o out.parquet --to qb --whiten", "--whiten does not apply"),
        ("data other.parquet -o out.parquet", "other.parquet has no column"),
    ],
)
def test_a_mistake_is_named_and_no_file_is_touched(run, saved, tmp_path, line, message):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "link.parquet").symlink_to("data/0.parquet")
    pq.write_table(pa.table({"a": np.ones(2)}), "other.parquet")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    outcome = run(f"transform a.sketch {line}")
    assert outcome.status == 1 and message in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("pca a.sketch --rank 2 --scale", lambda s: finalize.pca(s, 2, scale=True)),
        ("svd a.sketch --rank 2 --json", lambda s: finalize.svd(s, 2)),
        ("qb a.sketch --rank 2", lambda s: finalize.qb(s, 2)),
        ("cx a.sketch --count 2", lambda s: finalize.cx(s, 2)),
        ("regress a.sketch --target y", lambda s: finalize.regression(s, "y")),
        ("leverage a.sketch data", finalize.leverage),
    ],
)
def test_a_saved_result_transforms_without_its_sketch(run, saved, tmp_path, command, expected):
    assert run(f"{command} --save a.result").status == 0
    assert run(f"{command} --save a.result").status == 0
    (tmp_path / "a.sketch").unlink()
    assert run("transform a.result data -o out.parquet --keep note").status == 0
    table, wanted = pq.read_table("out.parquet"), expected(saved).apply("data", keep="note")
    assert table.schema == wanted.schema
    assert_allclose(table.to_pandas().iloc[:, 1:], wanted.read_pandas().iloc[:, 1:], atol=1e-12)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("pca data --save a.sketch", "is not a result"),
        ("pca data --save data/0.parquet", "is not a result"),
        ("sketch data -o a.result", "is not a sketch"),
        ("pca a.result", "streamsketch transform"),
        ("transform a.result data -o out.parquet --rank 1", "already a result"),
        ("transform a.result data -o out.parquet --to svd", "already a result"),
        ("transform product.result data -o out.parquet", "holds a Product"),
    ],
)
def test_sketches_and_results_are_not_taken_for_each_other(run, saved, tmp_path, line, message):
    finalize.pca(saved).save("a.result")
    finalize.product(saved, "a").save("product.result")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    outcome = run(line)
    assert outcome.status == 1 and message in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
