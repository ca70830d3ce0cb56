"""Approximate products are unbiased, and err by as much as they report."""

import numpy as np
import pytest
from scipy import stats

import streamsketch as ss
from streamsketch._base.config import OPERATORS

METHODS = ["norm", "uniform", *OPERATORS]
SEEDS, SIZE = 200, 32
# The chance that one check refuses a sound method, taking means over the seeds as normal.
FALSE_ALARM = 1e-6
LIMIT = stats.norm.isf(FALSE_ALARM / 2)


def factors(case):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((30, 300)), rng.standard_normal((300, 24))
    if case == "uneven":
        scales = rng.lognormal(0, 0.4, 300)
        return (A + 0.5) * scales, (B + 0.5) * scales[:, None]
    if case == "one heavy term":
        A[:, 7] *= 1e10
        B[7] *= 1e10
        return A, B
    noise = {"nearly rank one": 1e-2, "rank one to nine digits": 1e-9}[case]
    return 1 + noise * A, 2 + noise * B


def trials(A, B, method):
    results = [ss.matmul(A, B, SIZE, method=method, seed=seed) for seed in range(SEEDS)]
    return np.array([r.matrix - A @ B for r in results]), np.array([r.error for r in results])


def is_unbiased(misses):
    """A Gaussian vector's squared length has its longest tail when it has one direction."""
    return SEEDS * np.sum(misses.mean(axis=0) ** 2) < LIMIT**2 * np.sum(misses**2) / SEEDS


def has_mean_square(misses, expected):
    squares = np.sum(misses**2, axis=(1, 2))
    return abs(squares.mean() - expected) < LIMIT * squares.std() / np.sqrt(SEEDS)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["uneven", "nearly rank one", "rank one to nine digits"])
def test_products_are_unbiased_and_report_their_error_within_a_fifth(method, case):
    """At worst the misses have one direction. A fifth is then 3.3 standard errors: 1e-3."""
    misses, errors = trials(*factors(case), method)
    assert is_unbiased(misses)
    assert np.abs(errors / np.sqrt(np.sum(misses**2) / SEEDS) - 1).max() < 0.2


@pytest.mark.parametrize("method", ["sparse_sign", "rademacher", "srht"])
def test_a_term_that_dwarfs_the_rest_does_not_hide_the_error(method):
    misses, errors = trials(*factors("one heavy term"), method)
    assert has_mean_square(misses, np.mean(errors**2))


def test_sampling_by_norm_has_the_least_error_and_meets_its_formula():
    A, B = factors("uneven")
    norms = np.linalg.norm(A, axis=0) * np.linalg.norm(B, axis=1)
    expected = (norms.sum() ** 2 - np.sum((A @ B) ** 2)) / SIZE
    misses, errors = trials(A, B, "norm")
    assert has_mean_square(misses, expected)
    assert errors == pytest.approx(np.sqrt(expected), rel=0.01)
    assert np.sum(misses**2) / SEEDS < np.sum(A**2) * np.sum(B**2) / SIZE

    assert not has_mean_square(trials(A, B, "uniform")[0], expected)
    assert not is_unbiased(0.7 * (misses + A @ B) - A @ B)


@pytest.mark.parametrize("operator", OPERATORS)
def test_a_sketched_product_meets_its_bound_where_that_is_tight(operator):
    A, B = factors("nearly rank one")
    squares = np.sum(trials(A, B, operator)[0] ** 2, axis=(1, 2))
    bound = 2 * np.sum(A**2) * np.sum(B**2) / SIZE
    assert squares.mean() < bound + LIMIT * squares.std() / np.sqrt(SEEDS)
