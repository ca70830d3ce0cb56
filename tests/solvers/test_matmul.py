from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import streamsketch as ss
from streamsketch._base.config import OPERATORS

METHODS = ["norm", "uniform", *OPERATORS]


@pytest.fixture
def factors(rng):
    return [rng.standard_normal(s) * (rng.random(s) < 0.3) for s in [(15, 200), (200, 22)]]


@pytest.mark.parametrize("method", METHODS)
def test_sparse_and_dense_factors_give_the_same_answer(method, factors):
    expected = ss.matmul(*factors, 30, method=method)
    assert not expected.exact and expected.matrix.shape == (15, 22)
    forms = [np.asfortranarray, sparse.csr_matrix, sparse.csc_array, sparse.coo_array]
    for left, right in product(forms, forms):
        found = ss.matmul(left(factors[0]), right(factors[1]), 30, method=method)
        assert type(found.matrix) is np.ndarray
        assert_allclose(found.matrix, expected.matrix, atol=1e-11)
        assert found.error == pytest.approx(expected.error)
    assert not np.allclose(ss.matmul(*factors, 30, method=method, seed=1).matrix, expected.matrix)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scales", [(1e200, 1e-200), (1e-170, 1), (1e90, 1e90)])
def test_the_answer_scales_with_the_factors(method, scales, factors):
    expected, scale = ss.matmul(*factors, 30, method=method), scales[0] * scales[1]
    found = ss.matmul(factors[0] * scales[0], factors[1] * scales[1], 30, method=method)
    assert_allclose(found.matrix / scale, expected.matrix, atol=1e-10)
    assert found.error / scale == pytest.approx(expected.error)


@pytest.mark.parametrize("method", METHODS)
def test_enough_terms_or_a_zero_factor_give_the_exact_product(method, factors):
    A, B = factors
    for left, right, size in [(A, B, 200), (0 * A, B, 9), (A[:0], B, 9), (A[:, :0], B[:0], 9)]:
        result = ss.matmul(left, right, size, method=method)
        assert result.exact and result.error == 0
        assert_allclose(result.matrix, left @ right, atol=1e-12)


def test_small_integers_do_not_overflow():
    A = np.full((2, 300), 255, np.uint8)
    for form in (np.asarray, sparse.csr_array):
        assert_allclose(ss.matmul(form(A), form(A.T), 10).matrix, 300 * 255**2)


def test_the_factors_are_left_alone(factors):
    copies = [each.copy() for each in factors]
    for method in METHODS:
        ss.matmul(*factors, 30, method=method)
    for factor, copy in zip(factors, copies, strict=True):
        assert_array_equal(factor, copy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be a whole number"),
        ({"size": True}, "size must be a whole number"),
        ({"method": "best"}, "method must be one of 'norm'"),
        ({"seed": 0.5}, "seed must be"),
        ({"B": np.ones((4, 2))}, r"A has shape \(3, 3\) and B \(4, 2\)"),
        ({"B": np.ones(3)}, "B must be 2-D"),
        ({"A": [[1, 2], [3]]}, "rows of A differ"),
        ({"A": np.eye(3) * 1j}, "A must hold real numbers"),
        ({"A": np.diag([1, np.nan, 1])}, r"A\[1, 1\] is NaN"),
        ({"A": np.ma.masked_equal(np.eye(3), 0)}, r"A\[0, 1\] is NaN"),
        ({"B": sparse.diags([1, 1, np.inf])}, r"B\[2, 2\] is NaN or infinite"),
        ({"A": np.eye(3) * 1e200, "B": np.eye(3) * 1e200}, "too large for float64"),
        ({"A": np.ones((10**6, 1)), "B": np.ones((1, 10**6))}, "a few rows of A at a time"),
    ],
)
def test_senseless_arguments_are_refused(arguments, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.matmul(**{"A": np.eye(3), "B": np.eye(3), "size": 2} | arguments)
