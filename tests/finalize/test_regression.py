import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from streamsketch import SketchError, SketchWarning, finalize
from tests.finalize.cases import case_of, merged, noisy_fit, sketch_of, with_spectrum


@pytest.mark.parametrize("intercept", [True, False])
def test_exact_sketches_equal_statsmodels(exact_case, intercept):
    y, X = exact_case.A[:, 0], exact_case.A[:, 1:]
    theirs = sm.OLS(y, sm.add_constant(X) if intercept else X).fit()
    ours = finalize.regression(exact_case.sketch, "x0", intercept=intercept)
    assert ours.features == exact_case.sketch.columns[1:]
    assert (ours.exact, ours.n_rows, ours.rank, ours.residual_excess) == (True, *X.shape, 0)
    expected = np.array([theirs.params, theirs.bse, theirs.pvalues])
    assert_allclose([ours.coef, ours.stderr, ours.pvalues], expected[:, intercept:], rtol=1e-8)
    assert_allclose(
        [ours.intercept, ours.intercept_stderr, ours.intercept_pvalue],
        expected[:, 0] if intercept else [0, np.nan, np.nan],
        rtol=1e-8,
    )
    assert_allclose([ours.r2, ours.residual_norm**2], [theirs.rsquared, theirs.ssr], rtol=1e-10)
    assert_allclose(ours.predict(exact_case.A), theirs.fittedvalues, atol=1e-10)
    summary = ours.summary()
    assert f"adjusted: {theirs.rsquared_adj:.4f}" in summary
    assert f"{theirs.scale**0.5:.6g} on {int(theirs.df_resid):,} degrees" in summary
    assert ("(Intercept)" in summary) == intercept
    assert "approximate" not in summary


@noisy_fit
def test_a_sketched_fit_reports_its_true_residual_and_excess():
    case = case_of("sketched")
    Y, X = case.A[:, :20], sm.add_constant(case.A[:, 20:])
    least = np.sqrt(np.linalg.lstsq(X, Y)[1])
    fit = finalize.regression(case.sketch, list(range(20)))
    achieved = np.linalg.norm(Y - fit.predict(case.A), axis=0)
    assert not fit.exact and "approximate" in fit.summary()
    # The norm of 4,096 sketched entries has a deviation of 1.1%: this is four of them.
    assert_allclose(fit.residual_norm, achieved, rtol=0.045)
    assert np.mean(fit.residual_norm / achieved) == pytest.approx(1, abs=0.01)
    assert fit.residual_excess.mean() == pytest.approx(np.mean(achieved / least - 1), rel=0.15)


@pytest.mark.parametrize(
    ("spectrum", "range_size", "embedding_size"),
    [("flat", 18, 400), ("power", 18, 100), ("power", 0, 200), ("spiked", 48, 400)],
)
@noisy_fit
def test_sketched_95_percent_intervals_cover_the_true_coefficients(
    spectrum, range_size, embedding_size
):
    covered = []
    for seed in range(40):
        rng = np.random.default_rng([1, seed])
        X, coef = with_spectrum(spectrum, 3000, 60, seed) + 1, rng.standard_normal(60)
        A = np.column_stack([X @ coef + 2 + rng.standard_normal(len(X)), X])
        sizes = {"range_size": range_size, "embedding_size": embedding_size}
        fit = finalize.regression(sketch_of(A, exact=False, seed=seed, **sizes), 0)
        covered.append(np.abs(fit.coef - coef) < 1.96 * fit.stderr)
    # The mean of 2,400 intervals has a deviation of about 0.7%: a false-alarm rate below 0.1%.
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("intercept", [True, False])
@noisy_fit
def test_ridge_is_scikit_learns_alpha(case, intercept):
    y, X = case.A[:, 0], case.A[:, 1:]
    theirs = Ridge(alpha=30.0, fit_intercept=intercept).fit(X, y)
    ours = finalize.regression(case.sketch, 0, ridge=30, intercept=intercept)
    if case.exact:
        assert_allclose(ours.coef, theirs.coef_, atol=1e-9)
    else:
        # What the sketch adds to the variance must account for the difference.
        exact = finalize.regression(sketch_of(case.A, exact=True), 0, ridge=30, intercept=intercept)
        z = (ours.coef - theirs.coef_) / np.sqrt(ours.stderr**2 - exact.stderr**2)
        assert np.abs(z).max() < 4.5 and 0.8 < z.std() < 1.2
    assert ours.intercept == pytest.approx(theirs.intercept_, abs=case.within(0.02))
    residual = np.linalg.norm(y - ours.predict(case.A))
    assert ours.residual_norm == pytest.approx(residual, rel=case.within(0.045))


def test_ridge_with_more_features_than_rows():
    A = with_spectrum("power", 20, 300)
    expected = Ridge(alpha=0.1).fit(A[:, 1:], A[:, 0]).coef_
    assert_allclose(finalize.regression(sketch_of(A), 0, ridge=0.1).coef, expected, atol=1e-12)


def test_a_list_of_targets_gives_a_row_each_equal_to_its_own_fit(case):
    both = finalize.regression(case.sketch, ["x3", 1], ["x9", "x5", 7])
    assert (both.target, both.features) == (("x3", "x1"), ("x9", "x5", "x7"))
    for row, name in enumerate(both.target):
        alone = finalize.regression(case.sketch, name, both.features)
        for field in ("coef", "stderr", "pvalues", "intercept", "r2", "residual_norm"):
            assert_allclose(getattr(both, field)[row], getattr(alone, field), rtol=1e-8)
        assert_allclose(both.predict(case.A)[:, row], alone.predict(case.A), atol=1e-12)
        assert alone.summary() in both.summary()
    assert finalize.regression(case.sketch, [0], [1, 2]).coef.shape == (1, 2)


def test_predict_needs_only_the_features():
    sketch = sketch_of(pa.table({"y": [1, 3, 5], "a": [0, 1, 2], "other": [4, 1, 9]}))
    assert_allclose(finalize.regression(sketch, "y", "a").predict(pa.table({"a": [10]})), [21])


def test_collinear_features_are_reported_and_get_the_least_norm(exact):
    x = np.random.default_rng(0).standard_normal(100)
    sketch = merged(np.split(np.column_stack([3 * x + 1, x, x + 2]), 2), exact=exact)
    with pytest.warns(SketchWarning, match="rank 1.*'x1', 'x2'"):
        fit = finalize.regression(sketch, 0)
    assert_allclose([*fit.coef, fit.intercept], [1.5, 1.5, -2])
    assert fit.rank == 1 and "Collinear" in fit.summary()
    assert np.isnan([*fit.stderr, fit.intercept_stderr]).all()


def test_features_outside_a_collinear_group_keep_their_standard_errors(exact):
    y, a, b = with_spectrum("power", 200, 3).T
    sketch = sketch_of(np.column_stack([y, a, b, 1000 * b, 0 * b + 0.1]), exact=exact)
    with pytest.warns(SketchWarning, match="'x2', 'x3', 'x4'"):
        fit = finalize.regression(sketch, 0)
    theirs = sm.OLS(y, sm.add_constant(np.column_stack([a, b]))).fit()
    assert_allclose(fit.stderr, [theirs.bse[1], np.nan, np.nan, np.nan])
    shares = np.array([1, 1000, 0]) / (1 + 1000**2)
    assert_allclose(fit.coef, [theirs.params[1], *(theirs.params[2] * shares)], atol=1e-13)


def test_rescaling_columns_changes_no_p_value():
    A = with_spectrum("flat", 200, 4)
    plain, scaled = (finalize.regression(sketch_of(M), 0) for M in (A, A * [1, 1e-30, 1, 1e30]))
    assert_allclose(scaled.pvalues, plain.pvalues, rtol=1e-10)


def test_too_few_rows_give_a_warning_and_no_standard_errors(exact):
    A = with_spectrum("flat", 4, 8)
    with pytest.warns(SketchWarning, match="Too few rows"):
        fit = finalize.regression(sketch_of(A, exact=exact), 0)
    assert_allclose(fit.predict(A), A[:, 0])
    assert np.isnan(fit.stderr).all() and "NA" in fit.summary()


def test_rows_dropped_for_an_unused_column_are_pointed_out():
    with pytest.warns(SketchWarning):
        sketch = sketch_of(pa.table({"y": [1, 3, 4, 8], "a": [0, 1, 2, 3], "z": [1, None, 2, 3]}))
    with pytest.warns(SketchWarning, match=r"missing values in 'z'.*columns=\["):
        finalize.regression(sketch, "y", "a")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "prize"}, "'prize'.*Did you mean 'price'"),
        ({"target": "price", "features": ["aera"]}, "'aera'.*Did you mean 'area'"),
        ({"target": 7}, "7"),
        ({"target": []}, "target is empty"),
        ({"target": "price", "features": []}, "no features"),
        ({"target": "price", "features": ["price"]}, "both target and feature"),
        ({"target": "price", "features": ["area", 1]}, "more than once"),
        ({"target": "price", "ridge": -1}, "ridge must be"),
        ({"target": "price", "method": "qr"}, "method must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    sketch = sketch_of(pa.table({"price": [1, 3, 4], "area": [0, 1, 2]}))
    with pytest.raises(SketchError, match=message):
        finalize.regression(sketch, **arguments)
