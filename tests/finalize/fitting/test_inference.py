"""Frequency weights and confidence intervals, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize


def counted(n=60):
    """A target, three features, and counts of which some are zero."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 3)) + 2
    y = X @ [1, 0.1, -0.5] + rng.standard_normal(n)
    return np.column_stack([y, X]), rng.integers(0, 6, n)


def weighted(rows, weights, **options):
    return ss.ingest(np.column_stack([rows, weights]), weight=4, **options)


def design(rows, intercept=True):
    return sm.add_constant(rows[:, 1:]) if intercept else rows[:, 1:]


@pytest.mark.parametrize("method", ["sketch", "sample"])
@pytest.mark.parametrize("intercept", [True, False])
def test_frequency_weights_equal_repeated_rows(intercept, method):
    rows, counts = counted()
    counts += method == "sample"
    repeated = np.repeat(rows, counts, axis=0)
    theirs = sm.OLS(repeated[:, 0], design(repeated, intercept)).fit()
    sketch = weighted(rows, counts, sample_size=100)
    fit = finalize.regression(sketch, 0, weights="frequency", intercept=intercept, method=method)
    table = fit.to_arrow(0.9)
    assert_allclose(table["coef"], theirs.params)
    assert_allclose(table["stderr"], theirs.bse)
    assert_allclose(table["pvalue"], theirs.pvalues)
    assert_allclose(np.column_stack([table["lower"], table["upper"]]), theirs.conf_int(0.1))
    assert (fit.n_rows, fit.total_frequency) == (60, len(repeated))
    text = fit.summary()
    assert f"on {len(repeated)} observations in 60 rows" in text
    assert f"{theirs.scale**0.5:.6g} on {theirs.df_resid:.0f} degrees" in text
    assert f"{theirs.rsquared:.4f}, adjusted: {theirs.rsquared_adj:.4f}" in text


@pytest.mark.parametrize("penalty", [{"ridge": 30}, {"lasso": 0.1, "ridge": 30}])
def test_penalties_see_the_repeated_rows_too(penalty):
    rows, counts = counted()
    fit = finalize.regression(weighted(rows, counts), 0, weights="frequency", **penalty)
    repeated = finalize.regression(ss.ingest(np.repeat(rows, counts, axis=0)), 0, **penalty)
    assert_allclose([fit.coef, fit.stderr], [repeated.coef, repeated.stderr])


def test_a_decayed_row_counts_as_a_fraction():
    rows, counts = counted()
    sketch = weighted(rows, counts)
    sketch.decay(0.3)
    fit = finalize.regression(sketch, 0, weights="frequency")
    theirs = sm.GLM(rows[:, 0], design(rows), freq_weights=0.3 * counts).fit()
    assert_allclose(fit.stderr, theirs.bse[1:])


def test_without_weights_each_row_counts_once():
    sketch = ss.ingest(counted()[0])
    fit = finalize.regression(sketch, 0, weights="frequency")
    assert fit.to_arrow().equals(finalize.regression(sketch, 0).to_arrow())


def test_shares_are_too_few_observations():
    rows, counts = counted()
    with pytest.warns(ss.SketchWarning, match="weights add up to 1,"):
        fit = finalize.regression(weighted(rows, counts / counts.sum()), 0, weights="frequency")
    assert np.isnan(fit.conf_int()).all()


def test_weights_is_not_the_name_of_a_column():
    with pytest.raises(ss.SketchError, match=r"weights.*frequency"):
        finalize.regression(ss.ingest(counted()[0]), 0, weights="x3")


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_intervals_equal_statsmodels(level):
    rows, counts = counted(12)
    fit = finalize.regression(weighted(rows, counts + 1), [0, 1])
    for index in 0, 1:
        theirs = sm.WLS(rows[:, index], sm.add_constant(rows[:, 2:]), counts + 1).fit()
        ends = theirs.conf_int(1 - level)
        assert_allclose(fit.conf_int(level)[index], ends[1:])
        assert all(f"{end:.6g}" in fit.summary(level) for end in ends.ravel())


def test_intervals_are_shown_only_when_asked_for():
    fit = finalize.regression(ss.ingest(counted()[0]), 0)
    assert fit.to_arrow().column_names == ["target", "term", "coef", "stderr", "pvalue"]
    assert "%" not in fit.summary()
    assert fit.summary(0.95).splitlines()[2].split()[3:5] == ["2.5%", "97.5%"]


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.95", None])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ss.SketchError, match="level must be between 0 and 1"):
        finalize.regression(ss.ingest(counted()[0]), 0).conf_int(level)
