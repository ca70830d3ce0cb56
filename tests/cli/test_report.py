import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.hostile import SHOWN, TABLE, Page


def test_the_page_has_the_figures_and_says_what_was_left_out(run, A, tmp_path):
    pq.write_table(pa.table({k: [None if k == "b" else 1.0] for k in "abcy"}), "data/2.parquet")
    assert run("report data -o page.html").status == 0
    text = Page((tmp_path / "page.html").read_text()).text
    share = 100 * np.linalg.eigvalsh(np.cov(A.T))[-1] / np.trace(np.cov(A.T))
    expected = [
        "600 rows × 4",
        "Dropped rows: 1",
        "in 'b'",
        "type: 'note'",
        f"{share:.2f}".rstrip("0"),
    ]
    assert [each for each in [*expected, f"{A[:, 0].mean():.6g}"] if each not in text] == []


def test_names_stay_text_in_the_page_and_on_the_terminal(run, tmp_path):
    pq.write_table(TABLE, "<b>.parquet")
    run("report <b>.parquet -o page.html")
    page = Page((tmp_path / "page.html").read_text())
    assert page.is_inert and all(name in page.text for name in [*SHOWN, "<b>.parquet"])
    for line in ("stats", "cx --count 5", "regress --target y"):
        out = run(f"{line} <b>.parquet").out
        assert "\x1b" not in out and all(name in out for name in SHOWN)


def test_a_question_that_the_sketch_cannot_answer_leaves_the_rest(run, wide, tmp_path):
    assert run("report wide.parquet -o page.html --adaptive --scale").status == 0
    text = Page((tmp_path / "page.html").read_text()).text
    assert text.count("Not available. This adaptive sketch was built with scale=True") == 1
    assert "230 more columns" in text and "estimates" in text


def test_a_page_replaces_a_page_but_never_data(run, A):
    assert [run("report data -o page.html").status for _ in range(2)] == [0, 0]
    assert "one of the inputs" in run("report data -o data/0.parquet").err
