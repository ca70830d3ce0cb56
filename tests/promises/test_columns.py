"""The promises of column selection. Each random test has a false-alarm rate of 1e-3."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from streamsketch import finalize
from tests.finalize.cases import best_error, relative_error, sketch_of, with_spectrum

RATE, SEEDS, K = 1e-3, 30, 4


@cache
def lopsided():
    """One direction fills 96 columns, and three weaker ones have a column each."""
    A = 0.01 * with_spectrum("flat", 300, 99)
    signal = with_spectrum("flat", 300, K, seed=1)
    A[:, :96] += signal[:, :1]
    A[:, 96:] += signal[:, 1:]
    return A


def errors(A, count, method):
    sketches = (sketch_of(A, seed=seed) for seed in range(SEEDS))
    found = (finalize.cx(sketch, count, rank=K, method=method) for sketch in sketches)
    return np.array([relative_error(A, A[:, each.indices] @ each.X) for each in found])


def test_k_log_k_columns_by_leverage_rival_the_best_rank_k_and_by_norm_do_not():
    A, epsilon = lopsided(), 0.5
    count = int(np.ceil(K * np.log(K) / epsilon**2))
    bound = (1 + epsilon) * best_error(A, K)
    # A draw may miss the bound one time in ten.
    allowed = stats.binom.isf(RATE, SEEDS, 0.1)
    assert np.sum(errors(A, count, "leverage") > bound) <= allowed
    assert np.sum(errors(A, count, "norm") > bound) > allowed


def test_columns_by_norm_meet_the_additive_bound():
    A = with_spectrum("flat", 300, 200) * np.where(np.arange(200) % 50 == 49, 1, 0.01)
    count = 40
    bound = best_error(A, K) ** 2 + 2 * np.sqrt(K / count)
    squared = errors(A, count, "norm") ** 2
    assert squared.mean() <= bound + stats.t.isf(RATE, SEEDS - 1) * stats.sem(squared)
    assert relative_error(A, A[:, :count] @ np.linalg.lstsq(A[:, :count], A)[0]) ** 2 > bound


@pytest.mark.parametrize("method", ["leverage", "norm"])
def test_the_first_column_is_drawn_in_proportion_to_its_score(method):
    A, draws = with_spectrum("power", 20, 5) * [1, 2, 3, 1, 2], 400
    Vt = np.linalg.svd(A)[2]
    scores = np.sum((Vt[:2] if method == "leverage" else A) ** 2, axis=0)
    sketches = (sketch_of(A, seed=seed) for seed in range(draws))
    first = [finalize.cx(sketch, 1, rank=2, method=method).indices[0] for sketch in sketches]
    counts = np.bincount(first, minlength=5)
    assert stats.chisquare(counts, draws * scores / scores.sum()).pvalue > RATE
    assert stats.chisquare(counts).pvalue < RATE


def test_greedy_columns_beat_drawn_ones():
    A = with_spectrum("power", 300, 60)
    greedy = finalize.cx(sketch_of(A), 8).relative_error
    assert all(greedy < np.median(errors(A, 8, method)) for method in ("leverage", "norm"))


def test_cur_keeps_the_zeros_and_the_units_of_the_data():
    rng = np.random.default_rng(0)
    A = rng.poisson(0.2, (2000, 40)).astype(float)
    found = finalize.cur(sketch_of(A, sample_size=100), 10, 20)
    C = found.transform(A)
    assert np.array_equal(C, A[:, found.indices])
    assert set(map(tuple, found.R)) <= set(map(tuple, A))
    assert np.allclose(found.U, np.linalg.pinv(C) @ A @ np.linalg.pinv(found.R))
