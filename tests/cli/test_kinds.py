"""A command that is given data picks the best kind of sketch, and says what to trust."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch._cli.inputs import Sources


def write(name, A, **more):
    vectors = pa.FixedSizeListArray.from_arrays(A.ravel(), A.shape[1])
    pq.write_table(pa.table(more | {"v": vectors}), name)


def normal(n_rows, width, dtype=np.float64):
    return np.random.default_rng(0).standard_normal((n_rows, width), dtype)


@pytest.fixture
def kind_of(run, monkeypatch):
    """Run a command, and give the kind of sketch that it made."""
    made, sketch = [], Sources.sketch
    monkeypatch.setattr(Sources, "sketch", lambda *given: made.append(sketch(*given)) or made[-1])

    def kind_of(line):
        assert (outcome := run(line)).status == 0, outcome.err
        sizes = made[-1]._snapshot().fixed.sizes
        return "exact" if sizes.exact else "adaptive" if sizes.adaptive else "randomized"

    return kind_of


@pytest.mark.parametrize(
    ("line", "width", "kind"),
    [
        ("pca", 1024, "exact"),
        ("pca", 1025, "adaptive"),
        ("pca --scale", 1025, "adaptive"),
        ("pca --rank 100", 1025, "exact"),
        ("pca --no-adaptive", 1025, "randomized"),
        ("pca --embedding-size 500", 1025, "randomized"),
        ("pca --adaptive", 300, "adaptive"),
        ("svd --passes 2", 1025, "adaptive"),
        ("pca --scale", 1025, "adaptive"),
        ("qb", 1025, "adaptive"),
        ("qb --keep-q", 1025, "randomized"),
        ("report -o page.html", 1025, "adaptive"),
        ("report -o page.html --scale", 1025, "randomized"),
        ("cx --count 3", 1025, "randomized"),
        ("regress --target v[0] --ridge 1", 1025, "exact"),
    ],
)
def test_the_kind_follows_the_question_and_the_width(kind_of, line, width, kind):
    write("v.parquet", normal(300, width))
    assert kind_of(f"{line} v.parquet") == kind


def test_the_width_of_standard_input_counts_too(kind_of, monkeypatch):
    text = io.StringIO()
    np.savetxt(text, normal(30, 1025), "%.3f", ",")
    monkeypatch.setattr("sys.stdin", io.StringIO(text.getvalue()))
    assert kind_of("pca -") == "adaptive"


def test_a_coarse_precision_is_shown_unless_exact_is_given(run, tmp_path):
    write("v.parquet", normal(2000, 300, np.float32))
    label = f"exact to a precision of {ss.ingest('v.parquet').info()['precision']:.0e}"
    for command in ("pca", "svd", "qb", "cx --count 2", "leverage"):
        assert f"({label})" in run(f"{command} v.parquet").out
    assert "(exact)" in run("pca v.parquet --exact").out
    run("report v.parquet -o page.html")
    assert label in (tmp_path / "page.html").read_text()


def test_a_row_counter_is_named_with_the_flags_that_help(run, tmp_path):
    write("v.parquet", normal(1000, 32), id=np.arange(1000))
    (line,) = run("pca v.parquet").err.splitlines()
    assert all(word in line for word in ("warning:", "'id'", "--exclude", "--scale"))
    assert run("pca v.parquet --scale").err == run("pca v.parquet --exclude id").err == ""
    run("report v.parquet -o page.html")
    assert "--exclude" in (tmp_path / "page.html").read_text()


def test_a_noisy_regression_names_the_flag_that_helps(run, wide):
    (line,) = run("regress wide.parquet --target x200 --embedding-size 600").err.splitlines()
    assert "exceeds the sampling error" in line and line.endswith("--exact.")
