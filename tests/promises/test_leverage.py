"""The promises of leverage scores and samples. Each random test has a false-alarm rate of 1e-3."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from streamsketch import SketchWarning, finalize
from streamsketch._sketch.proxy import Proxy
from tests.finalize.cases import merged, noisy_fit, sketch_of, with_spectrum

RATE = 1e-3


@cache
def uneven(n_rows=4000, width=60):
    """Rows of very different lengths, and their exact scores."""
    A = with_spectrum("power", n_rows, width)
    A *= np.random.default_rng(1).lognormal(0, 1, (n_rows, 1))
    return A, np.sum(np.linalg.qr(A)[0] ** 2, axis=1)


def test_scores_lie_between_zero_and_one_and_add_up_to_the_rank():
    A, _ = uneven()
    for rank in (None, 5):
        scores = finalize.leverage(sketch_of(A), rank).score(A)
        assert 0 <= scores.min() <= scores.max() <= 1
        assert scores.sum() == pytest.approx(rank or 60)


def test_fast_scores_are_within_a_constant_factor_for_all_rows_and_not_inflated():
    (A, exact), size = uneven(), 240
    options = {"operator": "gaussian", "range_size": 0, "embedding_size": size}
    sketch = sketch_of(A, exact=False, **options)
    # A Gaussian embedding makes each ratio an inverse χ².
    free, tail = size - 60 + 1, RATE / (2 * len(A))
    low, high = free / stats.chi2.isf(tail, free), free / stats.chi2.ppf(tail, free)

    def holds(scores):
        return low < np.min(scores / exact) and np.max(scores / exact) < high

    assert holds(finalize.leverage(sketch).score(A))
    uncorrected = np.linalg.qr(Proxy.of(sketch).matrix(center=False), mode="r")
    assert not holds(np.sum((A @ np.linalg.inv(uncorrected)) ** 2, axis=1))


def test_a_projection_to_a_few_log_n_columns_keeps_every_score_within_a_factor():
    A, exact = uneven()
    size = int(4 * np.log(len(A)))
    law = stats.beta(size / 2, (60 - size) / 2, scale=60 / size)
    low, high = law.interval(1 - RATE / len(A))
    ratios = finalize.leverage(sketch_of(A), projection_size=size).score(A) / exact
    assert low < ratios.min() < ratios.max() < high


def test_a_score_against_part_of_the_data_is_an_upper_bound():
    A, exact = uneven()
    assert np.all(finalize.leverage(sketch_of(A[:500])).score(A[:500]) >= exact[:500])


def test_a_leverage_sample_embeds_the_column_space_and_a_uniform_one_does_not():
    A, size = np.vstack([uneven(20_000, 10)[0], 1e4 * np.eye(10)[:3]]), 1000
    U = np.linalg.qr(A)[0]
    # The matrix Chernoff bound, for probabilities of at least half of size · score / d.
    bound = optimize.brentq(
        lambda e: 20 * np.exp(-size / 20 * ((1 + e) * np.log1p(e) - e)) - RATE, 0, 9
    )

    def distortion(by):
        kept = finalize.sample(sketch_of(A, sample_size=size, sample_by=by))
        rows = U[kept["_offset"].to_numpy()] * np.sqrt(kept["_weight"].to_numpy())[:, None]
        return np.linalg.norm(rows.T @ rows - np.eye(10), 2)

    assert distortion("leverage") < bound < distortion("uniform")


@noisy_fit
def test_regression_on_a_leverage_sample_has_nearly_the_least_residual():
    (A, _), size, seeds = uneven(20_000, 10), 300, 20
    least = np.linalg.lstsq(A[:, 1:], A[:, 0])[1][0]
    excess = []
    for seed in range(seeds):
        sketch = sketch_of(A, seed=seed, sample_size=size)
        fit = finalize.regression(sketch, 0, intercept=False, method="sample")
        excess.append(np.sum((A[:, 0] - fit.predict(A)) ** 2) / least - 1)
    # The expectation is at most about d/c.
    assert np.mean(excess) < 10 / size + stats.t.isf(RATE, seeds - 1) * stats.sem(excess)


@noisy_fit
def test_ten_rows_of_a_million_decide_a_fit_on_a_leverage_sample_but_not_a_uniform_one():
    rng, n_rows = np.random.default_rng(0), 1_000_000
    rare, truth = np.linspace(0, n_rows - 1, 10).astype(int), np.arange(1.0, 13)
    X = np.zeros((n_rows, 12))
    X[:, :2], X[rare, 2:] = rng.standard_normal((n_rows, 2)), np.eye(10)
    A = np.column_stack([X, X @ truth + 0.01 * rng.standard_normal(n_rows)])

    def fit(by):
        sketch = merged(np.array_split(A, 3), sample_size=1000, sample_by=by)
        return finalize.regression(sketch, 12, method="sample")

    found = fit("leverage")
    assert_allclose(found.coef, truth, atol=0.01 * stats.norm.isf(RATE / 24))
    assert_allclose(found.stderr[2:], 0.01, rtol=0.1)
    # Ten rows at 1 in 1,000: the chance that a uniform sample has two of them is under 1e-4.
    with pytest.warns(SketchWarning, match="lacks the rows"):
        lost = fit("uniform")
    wrong = np.abs(lost.coef - truth) > 1
    assert wrong.sum() >= 9
    assert np.isnan(lost.stderr[wrong]).all()
