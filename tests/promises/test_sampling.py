"""The promises of the row and entry samples. Each test has one false alarm in 10,000 at most."""

import numpy as np
import pytest
from scipy import stats

import streamsketch as ss
from streamsketch import finalize

ALARM = 1e-4


def uneven(count, width):
    """A falling spectrum, with most of the energy in a few rows."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, width)) / np.arange(1, width + 1)
    return rows * rng.lognormal(0, 1.5, (count, 1))


def weighted_rows(A, **options):
    table = finalize.sample(ss.ingest(A, source="s", **options))
    return A[table["_offset"]] * np.sqrt(table["_weight"].to_numpy())[:, None]


def mean_exceeds(values, bound):
    return stats.ttest_1samp(values, bound, alternative="greater").pvalue < ALARM


def test_length_squared_rows_approximate_the_gram_matrix_and_uniform_ones_do_not():
    A, size = uneven(2000, 12), 50

    def errors(by):
        samples = (weighted_rows(A, seed=s, sample_size=size, sample_by=by) for s in range(200))
        return np.array([np.sum((A.T @ A - R.T @ R) ** 2) for R in samples])

    bound = np.sum(A**2) ** 2 / size
    assert not mean_exceeds(errors("norm"), bound)
    # Uniform errors are too skewed for a t test, but a cap on them can only lower their mean.
    assert mean_exceeds(np.minimum(errors("uniform"), 10 * bound), bound)


def test_length_squared_rows_span_nearly_the_best_directions():
    A, size, k = uneven(2000, 12), 400, 2
    bound = np.sum(np.linalg.svd(A, compute_uv=False)[k:] ** 2)
    bound += 2 * np.sqrt(k / size) * np.sum(A**2)
    leading, trailing = [], []
    for seed in range(30):
        Vt = np.linalg.svd(weighted_rows(A, seed=seed, sample_size=size, sample_by="norm"), False)[
            2
        ]
        leading.append(np.sum((A @ Vt[k:].T) ** 2))
        trailing.append(np.sum((A @ Vt[:-k].T) ** 2))
    assert not mean_exceeds(leading, bound)
    assert mean_exceeds(trailing, bound)


def test_the_error_of_entries_falls_like_the_root_of_their_number():
    A = np.random.default_rng(0).standard_normal((200, 100))

    def errors(size, order):
        sketches = (ss.ingest(A, source="s", seed=size + s, entry_size=size) for s in range(20))
        return np.array([np.linalg.norm(A - finalize.sparsify(s), order) for s in sketches])

    assert not mean_exceeds(errors(1000, "fro") ** 2, np.abs(A).sum() ** 2 / 999)
    ratios = errors(4000, 2) / errors(1000, 2)
    assert not mean_exceeds(ratios, 1 / 2)
    assert mean_exceeds(ratios, 1 / 4)


@pytest.mark.parametrize("options", [{}, {"exact": False}])
def test_a_leverage_sample_embeds_the_column_space_and_a_uniform_one_does_not(options):
    A, size = uneven(100_000, 8), 3000
    A[:-5, -1] = 0
    inverse = np.linalg.inv(np.linalg.qr(A, "r"))

    def distortion(by):
        R = weighted_rows(A, sample_size=size, sample_by=by, **options) @ inverse
        return np.abs(np.linalg.eigvalsh(R.T @ R) - 1).max()

    # The matrix Chernoff bound, for scores that add up to at most 1.25(d + 1).
    bound = np.sqrt(3 * 1.25 * 9 * np.log(2 * 8 / ALARM) / size)
    assert distortion("leverage") < bound < distortion("uniform")
