"""Data for `regress`, and statsmodels' fits of it."""

import numpy as np
import pyarrow as pa
import pytest

FAMILIES = ("gaussian", "binomial", "poisson")
FEATURES = ["a", "b", "c"]


def simulated(family, n_rows=1500, seed=0):
    """Three features, a target `y`, weights `w` and clusters `g` that have effects of their own."""
    random = np.random.default_rng(seed)
    X, g = random.standard_normal((n_rows, 3)), random.integers(0, 40, n_rows)
    eta = 0.3 + X @ [0.8, -0.5, 0.1] + 0.3 * np.sin(g)
    y = {
        "gaussian": eta + random.standard_normal(n_rows) * (1 + abs(X[:, 0])),
        "binomial": random.random(n_rows) < 1 / (1 + np.exp(-eta)),
        "poisson": random.poisson(np.exp(eta)),
    }[family]
    others = {"y": y, "w": random.integers(1, 5, n_rows), "g": g}
    return pa.table(dict(zip(FEATURES, X.T, strict=True)) | others)


def matrix(table, names=FEATURES):
    return np.column_stack([table[name].to_numpy().astype(float) for name in names])


def reference(X, y, family, errors="classical", groups=None, weights=None, intercept=True):
    sm = pytest.importorskip("statsmodels.api")
    X, y = np.column_stack([np.ones(len(X)), X]) if intercept else X, np.asarray(y, float)
    how = {"cov_type": "HC1"} if errors == "robust" else {}
    if groups is not None:
        codes = np.unique(np.asarray(groups), return_inverse=True)[1]
        how = {"cov_type": "cluster", "cov_kwds": {"groups": codes}}
    if family == "gaussian":
        return sm.WLS(y, X, weights=1.0 if weights is None else weights).fit(**how)
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    return sm.GLM(y, X, family=kind, var_weights=weights).fit(tol=1e-13, **how)


def assert_agrees(fit, expected):
    table = fit.to_arrow()
    np.testing.assert_allclose(table["coef"], expected.params, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(table["stderr"], expected.bse, rtol=2e-5)


def assert_same(fit, other):
    assert (fit.features, fit.n_clusters) == (other.features, other.n_clusters)
    np.testing.assert_allclose(fit.to_arrow()["coef"], other.to_arrow()["coef"], rtol=1e-7)
    np.testing.assert_allclose(fit.to_arrow()["stderr"], other.to_arrow()["stderr"], rtol=2e-5)
