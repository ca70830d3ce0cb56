import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch._linalg import triangular
from streamsketch._linalg.triangular import triangular_factor, with_rows

# Around the edges of a run of rows; the last is split by thread.
SHAPES = [(1, 1), (2, 5), (31, 3), (32, 8), (33, 9), (64, 7), (65, 70), (200, 17), (25_001, 17)]


def assert_factor_of(R, X):
    """RᵀR = XᵀX, each entry relative to its own two columns."""
    norms = np.linalg.norm(X, axis=0)
    assert_array_equal(R, np.triu(R))
    assert np.all(np.abs(R.T @ R - X.T @ X) <= 1e-13 * np.outer(norms, norms))


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u1"])
def test_the_factor_and_extremes_match_numpy(dtype, weighted, numbers, as_block, rng):
    for shape in SHAPES:
        A = numbers(shape, dtype)
        shift, roots = numbers(shape[1], dtype).astype(float), rng.random(len(A))
        R, low, high = triangular_factor(as_block(A), shift, roots if weighted else None, 3)
        assert_factor_of(R, with_ones(A - shift) * (roots[:, None] if weighted else 1))
        assert_array_equal([low, high], np.array([A.min(axis=0), A.max(axis=0)], float))


def test_small_singular_values_survive_where_a_gram_matrix_loses_them(as_block, rng):
    U = np.linalg.qr(with_ones(rng.standard_normal((500, 11))))[0][:, 1:]
    sizes = np.logspace(0, -10, 11)
    A = U * sizes @ np.linalg.qr(rng.standard_normal((11, 11)))[0]
    R = triangular_factor(as_block(A), np.zeros(11), None, 1)[0]
    assert_allclose(np.linalg.svd(R[1:, 1:], compute_uv=False), sizes, rtol=1e-5)


def test_zero_repeated_and_badly_scaled_columns_are_factored(as_block, rng):
    x, y, z = rng.standard_normal((3, 150))
    A = np.column_stack([0 * x, x, x, np.ones(150), 1e-100 * y, 1e100 * z, x + y])
    assert_factor_of(triangular_factor(as_block(A), np.zeros(7), None, 1)[0], with_ones(A))


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (69, 2), (35, 1)])
def test_a_gap_shows_in_the_factor(gap, place, numbers, as_block):
    A = numbers((70, 3), "f8")
    A[place] = gap
    assert not np.isfinite(triangular_factor(as_block(A), np.zeros(3), None, 1)[0]).all()


@pytest.mark.parametrize("n_rows", [0, 1, 32, 65])
def test_adding_rows_matches_lapack_and_leaves_the_inputs_alone(n_rows, rng):
    factor = np.linalg.qr(rng.standard_normal((20, 9)), mode="r")
    rows = rng.standard_normal((n_rows, 9))
    stacked = np.vstack([factor, rows])
    R = with_rows(factor, rows)
    expected = np.linalg.qr(stacked, mode="r")
    assert_allclose(R * np.sign(np.diag(R) * np.diag(expected))[:, None], expected, atol=1e-13)
    assert_array_equal(np.vstack([factor, rows]), stacked)


def stream(kind, rng):
    A = rng.standard_normal((20_037, 10))
    if kind == "ill conditioned":
        return (A * np.geomspace(1, 1e-7, 10)) @ rng.standard_normal((10, 10))
    if kind in ("constant", "constant at first"):
        A[: None if kind == "constant" else 15_000, 3] = 0
    if kind == "collinear":
        A[:, 4] = A[:, 0] - A[:, 1]
    if kind == "turns":
        A[5000:] += 1e4 * np.outer(rng.standard_normal(15_037), rng.standard_normal(10))
    return A


@pytest.mark.parametrize(
    ("kind", "is_whitened"),
    [("plain", True), ("ill conditioned", True), ("constant", True),
     ("constant at first", False), ("collinear", False), ("turns", False)],
)  # fmt: skip
def test_whitening_is_used_only_where_it_is_as_accurate_as_reflections(
    kind, is_whitened, as_block, rng, monkeypatch
):
    results, whiten = [], triangular._by_whitening
    monkeypatch.setattr(
        triangular, "_by_whitening", lambda *a: results.append(whiten(*a)) or results[-1]
    )
    A, roots = stream(kind, rng), rng.random(20_037)
    R, low, high = triangular_factor(as_block(A), np.zeros(10), roots, 1)
    X = with_ones(A) * roots[:, None]
    assert_factor_of(R, X)
    assert_array_equal([low, high], [A.min(axis=0), A.max(axis=0)])
    expected = np.linalg.svd(X, compute_uv=False)
    assert_allclose(np.linalg.svd(R, compute_uv=False), expected, rtol=0, atol=1e-14 * expected[0])
    assert [result is not None for result in results] == [is_whitened]
