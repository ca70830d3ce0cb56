"""What the operators promise, on either side, with broken ones to show that each check bites."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import streamsketch as ss
from streamsketch._base.config import OPERATORS
from streamsketch._linalg.operators.choice import column_operator, row_operator
from streamsketch._linalg.operators.streams import RowIds

# The chance that one check refuses a sound operator.
FALSE_ALARM = 1e-6


def on_rows(kind, count, size, seed=0, stride=1):
    named = RowIds.run("s", 0, count)
    named.table[:, 1] *= stride
    return row_operator(kind, named.streams(seed, "embedding"), size)


def on_spread_rows(kind, count, size, seed=0):
    """Offsets that put every other row at the start of an SRHT block."""
    return on_rows(kind, count, size, seed, 512)


def on_columns(kind, count, size, seed=0):
    return column_operator(kind, seed, "range", [f"x{j}" for j in range(count)], size)


def keeps_lengths(draw):
    """Whether ‖Sx‖² has mean 1 and variance at most 2/m for a flat x, by two normal tests."""
    n, m, seeds = 24, 16, 1000
    errors = np.array([np.sum(draw(n, m, seed).sum(axis=0) ** 2) / n - 1 for seed in range(seeds)])
    limit = stats.norm.isf(FALSE_ALARM / 3) / np.sqrt(seeds)
    unbiased = abs(errors.mean()) <= limit * np.sqrt(2 / m)
    return unbiased and np.mean(errors**2) <= 2 / m + limit * np.std(errors**2)


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("side", [on_rows, on_spread_rows, on_columns])
def test_squared_lengths_are_unbiased_with_variance_at_most_two_over_m(kind, side):
    assert keeps_lengths(lambda *sizes: side(kind, *sizes).to_array())


def test_a_wrong_scale_or_repeated_outputs_fail_the_length_check():
    assert not keeps_lengths(lambda *sizes: 1.05 * on_rows("gaussian", *sizes).to_array())
    assert not keeps_lengths(
        lambda n, m, seed: np.tile(on_rows("gaussian", n, m // 2, seed).to_array(), 2) / np.sqrt(2)
    )


def test_gaussian_entries_are_normal_and_rademacher_signs_are_fair():
    entries = on_rows("gaussian", 500, 201).to_array() * np.sqrt(201)
    assert stats.kstest(entries.ravel(), "norm").pvalue > FALSE_ALARM
    signs = on_rows("rademacher", 500, 201).to_array() * np.sqrt(201)
    assert np.allclose(np.abs(signs), 1)
    assert stats.binomtest(int(np.sum(signs > 0)), signs.size).pvalue > FALSE_ALARM
    assert stats.kstest(signs.ravel(), "norm").pvalue < FALSE_ALARM


def distortion(S, basis):
    return np.abs(np.linalg.svd(S.T @ basis, compute_uv=False) - 1).max()


def gaussian_distortion(d, m):
    """Davidson and Szarek's bound. It is proved for Gaussian S, and asked of the others too."""
    return (np.sqrt(d) + np.sqrt(2 * np.log(2 / FALSE_ALARM))) / np.sqrt(m)


@pytest.fixture
def bases(rng):
    with_ones = np.column_stack([np.ones(2048), rng.standard_normal((2048, 15))])
    return np.linalg.qr(with_ones)[0], np.eye(2048, 16)


@pytest.mark.parametrize("kind", ["sparse_sign", "gaussian", "rademacher", "srht"])
@pytest.mark.parametrize("side", [on_rows, on_columns])
def test_about_d_over_epsilon_squared_rows_embed_a_subspace(kind, side, bases):
    S = side(kind, 2048, 900).to_array()
    assert max(distortion(S, basis) for basis in bases) < gaussian_distortion(16, 900)


def test_an_srht_without_its_signs_fails_the_subspace_check(bases):
    S = replace(on_columns("srht", 2048, 900), signs=np.ones(2048)).to_array()
    assert distortion(S, bases[0]) > gaussian_distortion(16, 900)


@pytest.mark.parametrize("side", [on_rows, on_columns])
def test_countsketch_needs_d_squared_rows_at_worst(side):
    """On d coordinates it is exact unless two collide, which has a chance below d²/2m."""
    d, seeds = 16, 300

    def failures(m):
        draws = (side("countsketch", d, m, seed).to_array() for seed in range(seeds))
        return sum(distortion(S, np.eye(d)) > 0.5 for S in draws)

    allowed = stats.binom.isf(FALSE_ALARM, seeds, 0.1)
    assert failures(5 * d * d) <= allowed < failures(5 * d)


@pytest.mark.parametrize("kind", OPERATORS)
def test_projection_to_eight_log_n_over_epsilon_squared_keeps_every_distance(kind, rng):
    n, epsilon = 100, 0.3
    size = int(np.ceil(8 * np.log(n) / epsilon**2))
    low, high = size * (1 - epsilon) ** 2, size * (1 + epsilon) ** 2
    # The false-alarm rate for a Gaussian map, summed over the pairs.
    assert n * n / 2 * (stats.chi2.cdf(low, size) + stats.chi2.sf(high, size)) < FALSE_ALARM
    points = rng.random((n, 1500))

    def worst(size):
        return np.abs(pdist(ss.project(points, size, operator=kind)) / pdist(points) - 1).max()

    assert worst(size) < epsilon < worst(size // 20)
