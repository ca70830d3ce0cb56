import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from tests.finalize.cases import best_error, noisy_fit, with_spectrum

A = with_spectrum("power", 3000, 100) + np.linspace(-0.2, 0.3, 100)
TABLE = pa.table({f"x{j}": column for j, column in enumerate(A.T)})
OPTIONS = {"rank": 5, "exact": False, "source": "rows"}


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("options", [{}, {"embedding_size": 0}, {"adaptive": True}])
def test_each_pass_comes_nearer_the_best(options, center):
    best = best_error(A - center * A.mean(axis=0), 5)
    excess = [
        finalize.qb(ss.ingest(A, passes=passes, **OPTIONS, **options), center=center).relative_error
        / best
        - 1
        for passes in (1, 2, 3)
    ]
    assert excess[0] > 5 * excess[1] > 25 * excess[2] > -1e-12


@noisy_fit
def test_the_result_answers_every_question_and_takes_more_rows_after_loading(tmp_path):
    pq.write_table(TABLE[:2000], tmp_path / "rows.parquet")
    sketch = ss.ingest(tmp_path, passes=3, keep_q=True, **OPTIONS)
    sketch = ss.Sketch.from_bytes(sketch.to_bytes()).update(TABLE[2000:])
    factors = finalize.qb(sketch)
    assert_allclose(factors.Q.T @ A, factors.B, atol=1e-10)
    fit, exact = (finalize.regression(s, 0) for s in (sketch, ss.ingest(A)))
    assert np.linalg.norm(A[:, 0] - fit.predict(A)) < 1.05 * exact.residual_norm
    assert (
        finalize.cx(sketch, 5).relative_error < 1.02 * finalize.cx(ss.ingest(A), 5).relative_error
    )
    scores = finalize.leverage(sketch).score(A)
    assert_allclose(scores, np.sum(np.linalg.qr(A)[0] ** 2, axis=1), rtol=0.2)


@pytest.mark.parametrize("passes", [2, 4])
@pytest.mark.parametrize("options", [{}, {"embedding_size": 0}, {"adaptive": True}])
def test_a_spectrum_from_one_to_1e_minus_12_loses_no_direction(options, passes, rng):
    sizes = np.logspace(0, -12, 20)
    U, V = (np.linalg.qr(rng.standard_normal((n, 20)))[0] for n in (3000, 300))
    sketch = ss.ingest((U * sizes) @ V.T, passes=passes, exact=False, source="rows", **options)
    B = finalize.qb(sketch).B
    assert_allclose(np.linalg.norm(B, axis=1), sizes, rtol=1e-3)
    assert np.abs(np.sum(B * V.T, axis=1) / sizes).min() > 0.999


def test_only_adaptive_results_merge_with_each_other():
    def halves(**options):
        options |= {"rank": 5, "exact": False, "passes": 2}
        return [ss.ingest(rows, **options) for rows in (A[:1500], A[1500:])]

    merged = ss.merge(halves(adaptive=True))
    assert finalize.qb(merged).relative_error < 1.002 * best_error(A, 5)
    first, second = halves()
    for other in (second, ss.ingest(A[1500:], rank=5, exact=False)):
        with pytest.raises(ss.MergeError, match="passes"):
            first.merge(other)
    copy = ss.Sketch(5, exact=False).merge(first)
    assert_allclose(finalize.qb(copy).B, finalize.qb(first).B)


def test_rows_that_are_still_held_as_they_are_merge_in_either_order():
    rows = with_spectrum("power", 600, 300)
    sizes = {"rank": 5, "embedding_size": 200, "keep_q": True}
    refined, short = ss.ingest(rows[:550], passes=2, **sizes), ss.ingest(rows[550:], **sizes)
    for sketches, order in [((refined, short), rows), ((short, refined), np.roll(rows, 50, 0))]:
        factors = finalize.qb(ss.merge(sketches))
        assert_allclose(factors.Q.T @ order, factors.B, atol=1e-10)


def test_a_warning_comes_once():
    with pytest.warns(ss.SketchWarning) as caught:
        sketch = ss.ingest(np.insert(A, 7, np.nan, axis=0), passes=3, **OPTIONS)
    assert (len(caught), sketch.n_dropped, sketch.n_rows) == (1, 1, len(A))


@pytest.mark.parametrize("once", [TABLE.to_reader, lambda: iter([A])])
def test_data_that_can_be_read_once_is_refused_unread(once):
    data = once()
    with pytest.raises(ss.SketchError, match="passes.*only once"):
        ss.ingest(data, passes=2)
    assert ss.ingest(data).n_rows == len(A)


def test_a_stream_that_runs_dry_is_refused():
    class Stream:
        reader = TABLE.to_reader()

        def __arrow_c_stream__(self, requested_schema=None):
            return self.reader.__arrow_c_stream__()

    with pytest.raises(ss.DataError, match="3,000 rows, and a later one 0"):
        ss.ingest(Stream(), passes=2, **OPTIONS)


@pytest.mark.parametrize(
    "options", [{"passes": 0}, {"passes": 1.5}, {"passes": 2, "range_size": 0}]
)
def test_senseless_passes_are_named(options):
    with pytest.raises(ss.SketchError, match="passes"):
        ss.ingest(A, **options)
