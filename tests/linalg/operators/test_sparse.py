"""The sparse-sign operator's distribution, with broken operators to show that each check bites."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from streamsketch._linalg.operators.sparse import sparse_sign
from streamsketch._linalg.operators.streams import RowIds, column_streams

# The chance that one check refuses a truly random operator.
FALSE_ALARM = 1e-6


def for_rows(count, size, seed=0, source="a", start=0, part="embedding"):
    return sparse_sign(RowIds.run(source, start, count).streams(seed, part), size)


def for_columns(count, size, seed=0):
    return sparse_sign(column_streams(seed, "range", [f"x{i}" for i in range(count)]), size)


def without_signs(scatter):
    return scatter._replace(values=np.abs(scatter.values))


def with_tied_sections(scatter):
    return scatter._replace(targets=scatter.targets[:, :1] + np.arange(4) * (scatter.size // 4))


def with_repeated_addresses(scatter):
    rows = np.arange(len(scatter.targets)) // 2
    return scatter._replace(targets=scatter.targets[rows], values=scatter.values[rows])


def outcomes(scatter):
    """Each entry's place in its section and its sign, as one of size/2 equally likely numbers."""
    return scatter.targets % (scatter.size // 4) * 2 + (scatter.values < 0)


def pairs_are_uniform(first, second, choices):
    counts = np.bincount((first * choices + second).ravel(), minlength=choices**2)
    return stats.chisquare(counts).pvalue > FALSE_ALARM


def looks_independent(scatter):
    """Seven chi-squared checks: each pair of sections, and neighbouring addresses."""
    drawn, choices = outcomes(scatter), scatter.size // 2
    pairs = [(drawn[:, i], drawn[:, j]) for i in range(4) for j in range(i)]
    return all(pairs_are_uniform(*pair, choices) for pair in [*pairs, (drawn[::2], drawn[1::2])])


def keeps_lengths(draw):
    """Whether ‖Sx‖² has the mean and the variance of the ideal operator, for a flat unit x.

    Over 400 seeds, by a normal and a chi-squared check. The variance is 2(1 − 1/n)/m, and at
    m = 256 the distribution is near enough to normal for the second.
    """
    n, m, seeds = 2000, 256, 400
    lengths = np.array([np.sum(draw(n, m, seed).column_sums() ** 2) / n for seed in range(seeds)])
    scores = (lengths - 1) / np.sqrt(2 * (1 - 1 / n) / m)
    low, high = stats.chi2.interval(1 - FALSE_ALARM, seeds)
    centred = abs(scores.sum()) / np.sqrt(seeds) < stats.norm.isf(FALSE_ALARM / 2)
    return centred and low < scores @ scores < high


def embeds(scatter, basis):
    """Whether the singular values of S·basis stay within what a Gaussian S would give.

    The Davidson–Szarek bound, 1 ± (√k + t)/√m, fails with probability 2·exp(−t²/2).
    """
    t = np.sqrt(2 * np.log(2 / FALSE_ALARM))
    sizes = np.linalg.svd(scatter.to_array().T @ basis, compute_uv=False)
    return np.abs(sizes - 1).max() < (np.sqrt(basis.shape[1]) + t) / np.sqrt(scatter.size)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 37])
def test_each_input_has_unit_length_and_every_output_is_used(size):
    scatter = for_rows(2000, size)
    matrix = scatter.to_array()
    assert_array_equal(np.count_nonzero(matrix, axis=1), min(size, 4))
    assert_allclose(np.linalg.norm(matrix, axis=1), 1, rtol=1e-15)
    assert matrix.any(axis=0).all()
    assert_allclose(scatter.column_sums(), matrix.sum(axis=0), atol=1e-10)


def test_any_block_can_be_made_on_its_own():
    start = 2**32 - 40
    whole = for_rows(100, 64, start=start).to_array()
    assert_array_equal(for_rows(30, 64, start=start + 50).to_array(), whole[50:80])


@pytest.mark.parametrize("draw", [for_rows, for_columns])
def test_entries_are_uniform_and_independent(draw):
    assert looks_independent(draw(40_000, 32))


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"source": "b"}, {"part": "range"}, {"start": 2**32}], ids=str
)
def test_each_piece_of_the_address_gives_an_independent_stream(change):
    first, second = for_rows(10_000, 32), for_rows(10_000, 32, **change)
    assert pairs_are_uniform(outcomes(first), outcomes(second), 16)


@pytest.mark.parametrize("draw", [for_rows, for_columns])
def test_squared_lengths_have_the_ideal_mean_and_variance(draw):
    assert keeps_lengths(draw)


@pytest.fixture
def bases(rng):
    with_ones = np.column_stack([np.ones(4000), rng.standard_normal((4000, 31))])
    return np.linalg.qr(with_ones)[0], np.eye(4000, 32)


def test_spread_out_and_concentrated_subspaces_are_both_embedded(bases):
    assert all(embeds(for_rows(4000, 1024), basis) for basis in bases)


@pytest.mark.parametrize("spoil", [without_signs, with_tied_sections, with_repeated_addresses])
def test_a_broken_operator_fails_the_distribution_check(spoil):
    assert not looks_independent(spoil(for_rows(40_000, 32)))


@pytest.mark.parametrize("spoil", [without_signs, with_repeated_addresses])
def test_a_broken_operator_fails_the_distortion_checks(spoil, bases):
    assert not keeps_lengths(lambda *arguments: spoil(for_rows(*arguments)))
    assert not all(embeds(spoil(for_rows(4000, 1024)), basis) for basis in bases)
