"""missing="mean" against filling in the final means first."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import streamsketch as ss
from streamsketch import finalize
from tests.regimes import EXACT, REGIMES, assert_same, ingest, reloaded, signal

RNG = np.random.default_rng(0)
A = signal(RNG) + np.linspace(0, 4, 700)[:, None]
A[:, 3:30][RNG.random((700, 27)) < 0.2] = np.nan
# Gaps that start late, that end late, that fill a column, and that sit in a constant one.
A[600:, 0], A[:500, 1], A[:, 8], A[:, 9] = np.nan, np.nan, np.nan, A[:, 9] * 0 + 0.1
CUTS = st.lists(st.integers(0, 700), max_size=5).map(lambda cuts: [0, *sorted(cuts), 700])


def filled(rows, weights=None):
    means = np.ma.average(np.ma.masked_invalid(rows.astype(float)), 0, weights).filled(0)
    return np.where(np.isnan(rows), means, rows)


def in_pieces(rows, cuts, draw, **options):
    """Updates and merges, folded and saved as they go, dense or sparse, in any column order."""
    options |= {"missing": "mean"}
    width, total = rows.shape[1], ingest(rows[:1], **options)
    for start, stop in pairwise(cuts):
        piece = rows[(start := max(start, 1)) : stop]
        backwards = pa.table({f"x{j}": piece[:, j] for j in reversed(range(width))})
        how = draw(st.sampled_from(["update", "sparse", "merge"]))
        if how == "merge":
            total.merge(reloaded(ingest(rows[:0], **options).update(backwards, offset=start)))
        else:
            total = reloaded(
                total.update(csr_array(piece) if how == "sparse" else piece, offset=start)
            )
    return total


@settings(max_examples=8)
@given(CUTS, st.data())
@pytest.mark.parametrize("regime", EXACT)
def test_an_exact_sketch_equals_imputing_first(regime, cuts, data):
    sketch = in_pieces(A, cuts, data.draw, **EXACT[regime])
    assert_same(sketch, ingest(filled(A), **EXACT[regime]))
    table = finalize.stats(sketch)
    assert table["missing"].to_pylist() == np.isnan(A).sum(axis=0).tolist()
    assert table["std"].to_pylist()[8:10] == pytest.approx([0, 0], abs=1e-15)


@settings(max_examples=6)
@given(CUTS, st.data())
@pytest.mark.parametrize("regime", ["sketched", "adaptive"])
def test_a_random_sketch_is_a_true_projection_and_as_accurate(regime, cuts, data):
    sketch, F = in_pieces(A, cuts, data.draw, **REGIMES[regime]), filled(A)
    centred = F - F.mean(axis=0)
    assert_allclose(finalize.stats(sketch)["std"], F.std(axis=0, ddof=1), atol=1e-9)

    def excess(result):
        least = np.linalg.norm(np.linalg.svd(centred, compute_uv=False)[4:])
        return np.linalg.norm(F - result.inverse_transform(result.transform(F))) / least - 1

    assert (
        excess(finalize.pca(sketch)) < 2 * excess(finalize.pca(ingest(F, **REGIMES[regime]))) + 1e-4
    )
    factors = finalize.qb(sketch)
    assert np.linalg.norm(F - factors.transform(A) @ factors.B) <= factors.error * (1 + 1e-9)
    if regime == "sketched":
        assert_allclose(factors.Q.T @ F, factors.B, atol=1e-8)
        fit, least = (finalize.regression(s, 0, [1, 2, 3]) for s in (sketch, ingest(F)))
        assert np.linalg.norm(F[:, 0] - fit.predict(A)) < 1.02 * least.residual_norm


def test_the_embedding_is_that_of_the_imputed_rows():
    options = {"exact": False, "range_size": 0, "embedding_size": 300}
    sketch = reloaded(ingest(A[:400], missing="mean", **options)).update(A[400:])
    assert_allclose(
        *(finalize.svd(s).components for s in (sketch, ingest(filled(A), **options))), atol=1e-9
    )


@pytest.mark.parametrize("regime", ["two passes", "adaptive"])
def test_further_passes_find_the_best_factors(regime):
    sketch = ingest(A, missing="mean", **REGIMES[regime] | {"passes": 3})
    assert finalize.qb(sketch).error == pytest.approx(finalize.qb(ingest(filled(A))).error, 1e-4)


@pytest.mark.parametrize(("mean", "dtype"), [(1e9, "f8"), (1e4, "f4")])
def test_a_huge_mean_keeps_its_digits_even_in_a_column_that_starts_empty(mean, dtype):
    rows = (A[:, :8] + mean).astype(dtype)
    sketch = ss.merge(reloaded(ss.ingest(part, missing="mean")) for part in np.split(rows, 7))
    assert_allclose(finalize.covariance(sketch), np.cov(filled(rows - mean).T), atol=1e-5)


@pytest.mark.parametrize("regime", EXACT)
def test_the_mean_is_weighted(regime):
    weights = RNG.exponential(size=700)
    options = EXACT[regime] | {"weight": -1}
    sketch = reloaded(ingest(np.c_[A, weights][:300], missing="mean", **options)).decay(0.5)
    sketch.update(np.c_[A, weights][300:])
    weights[:300] /= 2
    assert_same(sketch, ingest(np.c_[filled(A, weights), weights], **options))


def test_sampled_rows_and_results_use_the_final_means():
    rows, options = A[:, :8], {"missing": "mean", "sample_size": 50}
    sketch = reloaded(ingest(rows[:400], **options)).update(rows[400:])
    table = finalize.sample(sketch).to_pandas()
    assert_allclose(table[list(sketch.columns)], filled(rows)[table["_offset"]])
    assert_allclose(
        finalize.pca(sketch).transform(rows),
        finalize.pca(sketch).transform(filled(rows)),
        atol=1e-10,
    )


def test_only_columns_with_gaps_cost_an_indicator():
    rows = filled(A)[:, :100]
    clean = ss.ingest(rows, missing="mean").nbytes
    rows[5, 5] = np.nan
    assert (
        ss.ingest(filled(A)[:, :100]).nbytes
        == clean
        < ss.ingest(rows, missing="mean").nbytes
        < 1.03 * clean
    )


def test_entries_are_refused():
    with pytest.raises(ss.SketchError, match="entry_size"):
        ss.Sketch(missing="mean", entry_size=10)
