import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, Lasso

import streamsketch as ss
from streamsketch import finalize
from streamsketch.finalize._fitting import lasso as solver

TIGHT = {"tol": 1e-13, "max_iter": 200_000}


def problem(n=400, p=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 0.7 * rng.standard_normal((n, 1)) + 0.5
    return X, X[:, :4] @ [3, -2, 0.5, 0.1] + 1 + rng.standard_normal(n)


def fitted(X, y, **options):
    return finalize.regression(ss.ingest(np.column_stack([y, X]), exact=True), 0, **options)


def assert_optimal(fit, X, y):
    """The KKT conditions, on the rows themselves."""
    centred = X - X.mean(axis=0)
    slope = (centred.T @ (y - y.mean() - centred @ fit.coef) - fit.ridge * fit.coef) / len(y)
    slack = 1e-9 * X.std(axis=0) * y.std()
    assert fit.converged
    assert np.all(np.abs(slope) <= fit.lasso + slack)
    assert np.all((np.abs(slope - fit.lasso * np.sign(fit.coef)) <= slack)[fit.coef != 0])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize(("lasso", "ridge"), [(1e-3, 0), (0.2, 0), (0.2, 150), (50, 1)])
def test_it_equals_scikit_learns_elastic_net(lasso, ridge, weighted, intercept):
    X, y = problem()
    w = np.random.default_rng(1).uniform(0, 5, len(y)) if weighted else np.ones(len(y))
    sketch = ss.ingest(np.column_stack([y, X, w]), weight=X.shape[1] + 1)
    fit = finalize.regression(sketch, 0, lasso=lasso, ridge=ridge, intercept=intercept)
    alpha = lasso + ridge / w.sum()
    theirs = ElasticNet(alpha, l1_ratio=lasso / alpha, fit_intercept=intercept, **TIGHT)
    theirs.fit(X, y, sample_weight=w)
    assert_allclose(fit.coef, theirs.coef_, atol=1e-9)
    assert_array_equal(fit.coef == 0, theirs.coef_ == 0)
    assert_allclose(fit.predict(X), theirs.predict(X), atol=1e-8)
    assert fit.residual_norm == pytest.approx(np.sqrt(w @ (y - theirs.predict(X)) ** 2))
    if intercept:
        assert fit.r2 == pytest.approx(theirs.score(X, y, w), abs=1e-9)


def test_each_target_gets_its_own_lasso_from_merged_sketches():
    X, y = problem(n=30_000)
    Y = np.column_stack([y, X[:, 7] - y / 9, np.full(len(y), 4.0)])
    first, second = (ss.ingest(half) for half in np.split(np.column_stack([Y, X]), 2))
    fit = finalize.regression(first.merge(second), [0, 1, 2], lasso=0.05)
    theirs = Lasso(0.05, precompute=True, **TIGHT).fit(X, Y[:, :2])
    assert_allclose(fit.coef, [*theirs.coef_, np.zeros(12)], atol=1e-9)
    assert_allclose(fit.intercept, [*theirs.intercept_, 4], atol=1e-9)


@pytest.mark.parametrize("ridge", [0, 3])
@pytest.mark.parametrize("lasso", [0.1, 1e-6])
def test_more_features_than_rows(lasso, ridge):
    X, y = problem(n=25, p=90)
    fit = fitted(X, y, lasso=lasso, ridge=ridge)
    assert_optimal(fit, X, y)
    assert ridge or np.count_nonzero(fit.coef) < 25
    if lasso == 0.1:
        alpha = lasso + ridge / 25
        theirs = ElasticNet(alpha, l1_ratio=lasso / alpha, **TIGHT).fit(X, y)
        assert_allclose(fit.coef, theirs.coef_, atol=1e-8)


def test_columns_of_any_scale_and_mean():
    X, y = problem()
    X = (X + 1e4) * np.logspace(8, -8, 12)
    fit = fitted(X, y, lasso=0.01)
    assert_optimal(fit, X, y)
    assert_allclose(fit.coef, Lasso(0.01, **TIGHT).fit(X, y).coef_, rtol=1e-6)


@pytest.mark.parametrize("lasso", [1e-2, 1e-5, 1e-8])
def test_nearly_collinear_powers_converge(lasso):
    x = np.linspace(0, 1, 300)
    X, y = x[:, None] ** np.arange(1, 13), np.sin(9 * x)
    assert_optimal(fitted(X, y, lasso=lasso), X, y)


def test_copies_of_a_column_are_named_unless_a_ridge_shares_them():
    X, y = problem()
    X = np.column_stack([X, X[:, 0], np.full(len(y), 7.0)])
    with pytest.warns(ss.SketchWarning, match=r"^'x1'\W+(and )?'x13' are collinear"):
        fit = fitted(X, y, lasso=0.1)
    assert_allclose(fit.predict(X), Lasso(0.1, **TIGHT).fit(X, y).predict(X), atol=1e-8)
    shared = fitted(X, y, lasso=0.1, ridge=5)
    assert shared.coef[0] == pytest.approx(shared.coef[12])
    assert fit.coef[13] == shared.coef[13] == 0


def test_a_sum_of_columns_replaces_them_where_that_is_cheaper():
    X, y = problem()
    X = np.column_stack([X, 0.6 * (X[:, 0] - X[:, 1])])
    fit = fitted(X, y, lasso=0.01)
    assert_allclose(fit.coef, Lasso(0.01, **TIGHT).fit(X, y).coef_, atol=1e-7)


def test_a_category_drops_its_first_level_as_it_does_without_a_penalty():
    X, y = problem(p=4)
    codes = np.arange(len(y)) % 3
    y = y + 2 * codes
    table = pa.table({"y": y, "x": X[:, 0], "shop": np.array(list("abc"))[codes]})
    sketch = ss.ingest(table, categories={"shop": ["b", "a", "c"]})
    theirs = Lasso(0.1, **TIGHT).fit(np.column_stack([X[:, 0], codes == 0, codes == 2]), y)
    assert_allclose(finalize.regression(sketch, "y", lasso=0.1).coef, theirs.coef_, atol=1e-9)


def test_a_lasso_claims_no_standard_errors():
    fit = fitted(*problem(), lasso=0.3)
    assert np.isnan([*fit.stderr, *fit.pvalues, fit.intercept_stderr, fit.intercept_pvalue]).all()
    assert f"{np.count_nonzero(fit.coef)} of 12 features kept" in fit.summary()
    assert "Std. Error" not in fit.summary()
    for ask in fit.conf_int, fit.summary, fit.to_arrow:
        with pytest.raises(ss.SketchError, match="no confidence intervals"):
            ask(0.95)


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(solver, "_STEPS_PER_FEATURE", 0.25)
    with pytest.warns(ss.SketchWarning, match="'x0' did not converge"):
        fit = fitted(*problem(), lasso=1e-3)
    assert not fit.converged
    assert "did not converge" in fit.summary()


def test_a_random_sketch_or_a_sample_is_refused():
    A = np.random.default_rng(0).standard_normal((20_000, 60))
    sketch = ss.ingest(A, exact=False, rank=2, embedding_size=256, sample_size=200)
    with pytest.raises(ss.SketchError, match="exact=True"):
        finalize.regression(sketch, 0, lasso=0.1)
    with pytest.raises(ss.SketchError, match="sample"):
        finalize.regression(sketch, 0, lasso=0.1, method="sample")


@pytest.mark.parametrize("lasso", [-1, np.nan, np.inf, "0.1", None])
def test_a_bad_penalty_is_refused(lasso):
    with pytest.raises(ss.SketchError, match="lasso"):
        fitted(*problem(), lasso=lasso)
