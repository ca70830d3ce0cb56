import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch._linalg import eigen

SIZE = 300
SPECTRA = {
    "falling": 1 / np.arange(1, SIZE + 1),
    "flat": np.linspace(2, 1, SIZE),
    "repeated": np.append([1.0] * 6, 1 / np.arange(2, SIZE - 4)),
    "equal": np.ones(SIZE),
    "low rank": np.append([3.0, 2.0], np.zeros(SIZE - 2)),
    "huge": 1e250 / np.arange(1, SIZE + 1),
}


def matrix_of(spectrum, rng):
    V = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    return V * spectrum @ V.T


@pytest.mark.parametrize("count", [1, 8, 100, SIZE])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_pairs_are_the_leading_ones(name, count, rng):
    G, slack = matrix_of(SPECTRA[name], rng), 1e-12 * SPECTRA[name][0]
    values, vectors = eigen.leading_eigenpairs(np.tril(G), count)
    assert_allclose(values, SPECTRA[name][:count], atol=slack, rtol=0)
    assert_allclose(vectors @ G, values[:, None] * vectors, atol=slack, rtol=0)
    assert_allclose(vectors @ vectors.T, np.eye(count), atol=1e-11)


def test_a_few_pairs_of_a_falling_spectrum_need_no_reduction(rng, monkeypatch):
    monkeypatch.delattr(eigen, "_by_reflections")
    assert_allclose(eigen.leading_eigenpairs(matrix_of(SPECTRA["falling"], rng), 2)[0], [1, 0.5])


def test_a_skipped_pair_is_noticed():
    G = np.diag([4.0, 3.0, 2.0, 1.0])
    assert eigen._are_leading(G, np.array([3.0, 4.0]), np.eye(4)[:, [1, 0]])
    assert not eigen._are_leading(G, np.array([2.0, 4.0]), np.eye(4)[:, [2, 0]])
