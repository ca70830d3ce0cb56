import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streamsketch import SketchError, SketchWarning, finalize
from tests.finalize.cases import noisy_fit, sketch_of

TRUTH = np.array([2.0, -1, 0.5, 0])


def model(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(6, (n_rows, 4)) + np.arange(4)
    return np.column_stack([X, X @ TRUTH + 3 + rng.standard_normal(n_rows)])


@pytest.mark.parametrize("arguments", [{}, {"intercept": False}, {"ridge": 5.0}])
def test_a_sample_of_every_row_gives_the_exact_fit(arguments):
    sketch = sketch_of(model(60), sample_size=100)
    found = finalize.regression(sketch, [4, 0], method="sample", **arguments)
    exact = finalize.regression(sketch, [4, 0], **arguments)
    assert found.exact
    for name in ("coef", "stderr", "pvalues", "intercept", "intercept_stderr", "r2"):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=1e-8)


@noisy_fit
def test_the_fit_is_weighted_least_squares_and_its_residual_is_of_all_rows():
    A = model(5000)
    sketch = sketch_of(A, sample_size=200)
    kept, found = finalize.sample(sketch), finalize.regression(sketch, 4, method="sample")
    rows = np.column_stack([np.ones(200), A[kept["_offset"].to_numpy()]])
    rows *= np.sqrt(kept["_weight"].to_numpy())[:, None]
    assert_allclose(found.coef, np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0][1:])
    assert found.residual_norm == pytest.approx(np.linalg.norm(A[:, 4] - found.predict(A)))
    assert not found.exact
    assert "raise sample_size" in found.summary()


@pytest.mark.parametrize("by", ["leverage", "norm", "uniform"])
@noisy_fit
def test_intervals_cover_the_truth_as_often_as_they_claim(by):
    seeds, covered, classical = 200, [], []
    for seed in range(seeds):
        sketch = sketch_of(model(2000, seed), seed=seed, sample_size=150, sample_by=by)
        fit = finalize.regression(sketch, 4, method="sample")
        off = np.abs(np.append(fit.coef - TRUTH, fit.intercept - 3))
        covered.append(off < stats.t.isf(0.025, 145) * np.append(fit.stderr, fit.intercept_stderr))
        classical.append(off[:4] < 1.96 * finalize.regression(sketch, 4).stderr)
    # Of 800 or more independent intervals, a true 95% falls outside this with probability 1e-3.
    assert 0.92 <= np.mean(covered) <= 0.98
    assert np.mean(classical) < 0.6


@pytest.mark.parametrize("exact", [True, False])
@noisy_fit
def test_a_direction_that_the_sample_lacks_is_reported(exact):
    A = model(50_000)
    A[:, 3] = A[:, 2] + 1e-4 * A[:, 3]
    A[7, 3] += 50
    sketch = sketch_of(A, sample_size=100, sample_by="uniform", exact=exact)
    with pytest.warns(SketchWarning, match="coefficients of 'x2'.* 'x3'.*leverage"):
        fit = finalize.regression(sketch, 4, method="sample")
    assert np.isnan(fit.stderr).tolist() == [False, False, True, True]
    assert "an unknown amount" in fit.summary()


@noisy_fit
def test_features_that_are_collinear_in_all_rows_are_reported_as_that():
    A = model(2000)
    A[:, 3] = 2 * A[:, 2]
    with pytest.warns(SketchWarning, match="Collinear"):
        fit = finalize.regression(sketch_of(A, sample_size=100), 4, method="sample")
    assert (fit.rank, np.isnan(fit.stderr).tolist()) == (3, [False, False, True, True])


@pytest.mark.parametrize("size", [0, 10])
def test_too_small_a_sample_is_refused(size):
    with pytest.raises(SketchError, match="sample_size=1000"):
        finalize.regression(sketch_of(model(500), sample_size=size), 4, method="sample")


def test_rows_of_zeros_that_a_norm_sample_cannot_hold_are_reported():
    A = model(5000)
    A[::5] = 0
    with pytest.warns(SketchWarning, match="lacks the rows"):
        fit = finalize.regression(
            sketch_of(A, sample_size=1000, sample_by="norm"), 4, method="sample"
        )
    assert np.isnan(fit.stderr).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_perfect_fit_raises_no_alarm(dtype):
    A = np.round(100 * model(5000))
    A[:, 4] = A[:, :4] @ TRUTH + 1e5
    fit = finalize.regression(sketch_of(A.astype(dtype), sample_size=100), 4, method="sample")
    assert_allclose(fit.coef, TRUTH, atol=1e-9)
