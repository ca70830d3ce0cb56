"""`Sketch(adaptive=True, scale=True)`, against LAPACK on the standardised matrix."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize

RANK, N, WIDTH = 4, 7000, 150
_random = np.random.default_rng(0)
PLAIN = _random.standard_normal((N, RANK)) * [1, 0.8, 0.6, 0.5] @ _random.normal(size=(RANK, WIDTH))
PLAIN += _random.standard_normal((N, WIDTH))
UNITS = 10.0 ** _random.uniform(-6, 6, WIDTH)
A = (PLAIN + 5) * UNITS
A[:, 0], A[:, 1], A[:5000, 2:32] = 0.0, 0.1, 0.0
THIN = np.where(np.abs(PLAIN) > 2.5, A, 0.0)


def new(**options):
    return ss.Sketch(RANK, adaptive=True, scale=True, **options)


def check(sketch, rows, weights=None):
    found = finalize.pca(ss.Sketch.from_bytes(sketch.to_bytes()), scale=True)
    counted = rows if weights is None else rows[weights > 0]
    varies = np.ptp(counted, axis=0) > 0
    covariance = np.cov(rows[:, varies].T, aweights=weights)
    spreads = np.sqrt(np.diag(covariance))
    variances, vectors = np.linalg.eigh(covariance / spreads / spreads[:, None])
    variances, vectors = variances[: -RANK - 1 : -1], vectors[:, : -RANK - 1 : -1]
    assert not found.exact
    assert_allclose(found.scale[varies], spreads, rtol=1e-4)
    assert_allclose(found.explained_variance, variances, rtol=0.02)
    assert np.linalg.svd(found.components[:, varies] @ vectors)[1].min() > 0.995
    assert_allclose(found.components[:, ~varies], 0, atol=1e-9)
    short = found.singular_values * (np.sqrt(variances / found.explained_variance) - 1)
    assert np.all(short > -1e-6 * found.singular_values)
    assert np.all(found.singular_value_errors > 0.3 * short)
    assert np.all(found.singular_value_errors < 10 * short + 1e-5 * found.singular_values)


@pytest.mark.parametrize("form", [np.asarray, lambda rows: np.asfortranarray(rows, "f4")])
def test_columns_in_any_units_constant_or_late_are_standardised_in_one_pass(form):
    check(new().update(form(A)), form(A).astype(float))


@pytest.mark.parametrize(("rows", "form"), [(A, np.asarray), (THIN, scipy.sparse.csr_array)])
def test_workers_merge_and_a_saved_sketch_grows(rows, form):
    first, second, third = map(form, np.split(rows, [2000, 4500]))
    saved = ss.Sketch.from_bytes(new().update(second).to_bytes())
    check(new().update(first).merge(saved.update(third)), rows)


@pytest.mark.parametrize("scale", [False, True])
def test_an_exact_sketch_merges_in_and_takes_the_adaptive_one_s_scale(scale):
    exact, scaled = ss.Sketch(RANK, scale=scale).update(A[:3000]), new().update(A[3000:])
    check(exact.copy().merge(scaled), A)
    check(scaled.merge(exact), A)
    unscaled = exact.merge(ss.Sketch(RANK, adaptive=True).update(A[3000:]))
    assert not unscaled.info()["options"]["scale"]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_weights_and_decay_count_and_rows_of_no_weight_do_not(form, rng):
    weights = rng.exponential(size=N) * (np.arange(N) % 9 > 0)
    rows = np.where(weights[:, None] > 0, A, A * 1e3 + 7)
    rows[:, 1] = 0.1
    table = np.column_stack([rows, weights])
    sketch = new(weight=WIDTH).update(form(table[:3000])).decay(0.5).update(form(table[3000:]))
    check(sketch, rows, weights * np.where(np.arange(N) < 3000, 0.5, 1))


@pytest.mark.parametrize("passes", [1, 3])
def test_missing_values_take_the_mean_in_any_number_of_passes(passes, rng):
    rows = A.copy()
    rows[:, 20:40][rng.random((N, 20)) < 0.1] = np.nan
    sketch = ss.ingest(rows, rank=RANK, adaptive=True, scale=True, missing="mean", passes=passes)
    check(sketch, np.where(np.isnan(rows), np.nanmean(rows, 0), rows))


def test_batch_sizes_and_dropped_rows_do_not_change_the_answer():
    batched = new()
    with pytest.warns(ss.SketchWarning, match="Dropped 1"):
        for batch in np.array_split(np.insert(A, 3000, np.nan, axis=0), 11):
            batched.update(batch)
    found, whole = (finalize.pca(each, scale=True) for each in (batched, new().update(A)))
    assert_allclose(found.components, whole.components, atol=1e-8)


def test_sparse_rows_stay_sparse():
    rows = scipy.sparse.random_array((20_000, 10_000), density=5e-4, format="csr", rng=0)
    finalize.pca(new().update(rows[:300]), scale=True)
    tracemalloc.start()
    finalize.pca(new().update(rows), scale=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 10_000 / 10


@pytest.mark.parametrize(
    "question",
    [
        finalize.pca,
        finalize.svd,
        finalize.qb,
        lambda sketch: finalize.cx(sketch, 2),
        lambda sketch: finalize.cx(sketch, 2, method="norm"),
        lambda sketch: finalize.leverage(sketch, rank=2),
    ],
)
def test_unscaled_questions_are_refused(question):
    with pytest.raises(ss.SketchError, match="built with scale=True"):
        question(new().update(A[:500]))


def test_column_statistics_keep_their_units():
    assert_allclose(finalize.stats(new().update(A))["std"], A.std(axis=0, ddof=1), atol=1e-12)


def test_an_unscaled_adaptive_sketch_names_the_option_and_does_not_merge():
    unscaled = ss.Sketch(RANK, adaptive=True).update(A[:500])
    with pytest.raises(ss.SketchError, match="Sketch again with scale=True"):
        finalize.pca(unscaled, scale=True)
    with pytest.raises(ss.MergeError, match="differ in scale"):
        unscaled.merge(new().update(A[500:1000]))


@pytest.mark.parametrize("options", [{}, {"exact": False}, {"exact": False, "passes": 2}])
def test_other_kinds_ignore_the_option(options):
    plain, scaled = (
        finalize.svd(ss.ingest(PLAIN, rank=RANK, source="rows", scale=scale, **options))
        for scale in (False, True)
    )
    assert_allclose(scaled.components, plain.components, atol=1e-10)
