import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch._linalg.cholesky import factor_of, gram_of, proved_floor
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.gram import ROUNDED_PRECISION, float_gram, integer_gram
from streamsketch._linalg.products import project
from streamsketch._linalg.sparse import Sparse

SHAPES = [(1, 1), (7, 33), (513, 64), (1500, 47)]


def error_of(lower, A, weights=None):
    """The worst error of an inner product, as a share of the two norms."""
    weights = np.ones(len(A)) if weights is None else weights
    X = (A - np.average(A.astype(float), axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(X, axis=0) + 1e-300
    return np.abs(np.tril(lower - X.T @ X) / norms / norms[:, None]).max()


def median_of(A):
    return np.sort(A, axis=0)[len(A) // 2].astype(float)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("shape", SHAPES)
def test_small_whole_numbers_are_not_rounded(shape, dtype, order, rng):
    A = np.asarray(rng.integers(0, 256, shape), dtype, order=order)
    gram = integer_gram(Dense.of(A), shift := median_of(A), None, 2, may_round=False)
    assert gram.precision == 0
    assert error_of(gram.lower, A) < 1e-14
    assert_array_equal(gram.measures.sums, (A - shift).sum(axis=0))
    assert_array_equal(gram.measures.squares, ((A - shift) ** 2).sum(axis=0))
    assert_array_equal([gram.measures.minimum, gram.measures.maximum], [A.min(0), A.max(0)])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", SHAPES[1:])
def test_other_numbers_are_rounded_within_the_stated_precision(shape, order, weighted, rng):
    A = rng.standard_cauchy(shape) * 10.0 ** rng.integers(-8, 9, shape[1])
    A, weights = (
        np.asarray(A, np.float32, order=order),
        rng.random(len(A)) * 1e9 if weighted else None,
    )
    gram = integer_gram(Dense.of(A), median_of(A), weights, 2, may_round=True)
    assert gram.precision == ROUNDED_PRECISION
    assert 1e-9 < error_of(gram.lower, A, weights) < ROUNDED_PRECISION
    assert integer_gram(Dense.of(A), median_of(A), weights, 2, may_round=False) is None


def test_equal_columns_of_equal_numbers_do_not_overflow():
    A = np.tile(np.float32([[0.7], [-0.7]]), (512, 40))
    assert (
        error_of(integer_gram(Dense.of(A), np.zeros(40), None, 1, may_round=True).lower, A) < 5e-5
    )


def test_the_rounding_of_a_column_with_two_values_has_no_bias():
    # Rounding to the nearest integer would err by up to 2e-4, the same way in every tile.
    A = np.tile(np.float32([[0.0], [1.0], [1.0], [0.0]]), (20_000, 64)) * np.linspace(
        1.01, 2, 64, dtype="f"
    )
    A[::7] = 0.3
    assert (
        error_of(integer_gram(Dense.of(A), np.zeros(64), None, 2, may_round=True).lower, A) < 1e-5
    )


@pytest.mark.parametrize(
    ("dtype", "value"),
    [("f", np.nan), ("f", np.inf), ("f", 1e30), ("f", 1e-30), ("q", 2**40)],
)
def test_what_float32_cannot_square_is_left_to_float64(dtype, value):
    A = np.zeros((600, 40), dtype)
    A[555, 35] = value
    assert integer_gram(Dense.of(A), np.zeros(40), None, 2, may_round=True) is None


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("density", [0.02, 0.9, None])
def test_the_float64_gram_matrix_equals_numpys(density, weighted, rng):
    A = rng.standard_normal((5000, 70)) * (rng.random((5000, 70)) < (density or 1))
    A[:, 3], shift, weights = (
        1e6 + rng.random(5000),
        np.eye(70)[3] * 1e6,
        rng.random(5000) if weighted else None,
    )
    block = Sparse(scipy.sparse.csr_array(A)) if density else Dense.of(A)
    measures = project(block, shift, 2, weights=weights)[0]
    assert (
        error_of(float_gram(block, shift, weights, measures, 2).lower, A - shift, weights) < 1e-13
    )


def test_a_factor_and_its_gram_matrix_are_inverses_with_a_column_of_zeros(rng):
    A = rng.standard_normal((50, 9)) * (np.arange(9) != 4)
    R = factor_of(np.tril(A.T @ A))
    assert_array_equal(R, np.triu(R))
    assert_allclose(R.T @ R, A.T @ A, atol=1e-12)
    assert_allclose(np.tril(gram_of(R)), np.tril(A.T @ A), atol=1e-12)


def test_a_floor_is_proved_just_below_the_least_eigenvalue():
    lower, none = np.array([[1.0, 0.0], [0.9, 1.0]]), np.zeros(2)
    assert_array_equal(proved_floor(lower, np.full(2, 0.099), none), [0.099, 0.099])
    assert proved_floor(lower, np.full(2, 0.101), none) is None
