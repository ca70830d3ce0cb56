import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch import SketchError, finalize
from tests.finalize.cases import relative_error, sketch_of, with_spectrum


def error_of_columns(A, indices):
    Q = np.linalg.qr(A[:, indices])[0]
    return relative_error(A, Q @ (Q.T @ A))


def test_x_is_the_least_squares_fit_and_its_error_is_reported(case, center):
    A, found = case.matrix(center), finalize.cx(case.sketch, 8, center=center)
    assert found.columns == tuple(f"x{index}" for index in found.indices)
    assert (found.X.shape, found.exact) == ((8, A.shape[1]), case.exact)
    C = found.transform(case.A)
    assert_allclose(C, A[:, found.indices], atol=1e-13)
    assert_array_equal(found.X[:, found.indices], np.eye(8))
    error = relative_error(A, C @ found.X)
    assert error == pytest.approx(error_of_columns(A, found.indices), rel=case.within(0.002))
    assert found.relative_error == pytest.approx(error, rel=case.within(0.01))


def test_each_column_is_the_one_that_a_full_search_takes(exact_case):
    R, chosen = np.linalg.qr(exact_case.A, mode="r"), []
    for _ in range(4):
        others = sorted(set(range(R.shape[1])) - set(chosen))
        chosen.append(min(others, key=lambda j: error_of_columns(R, [*chosen, j])))
    assert finalize.cx(exact_case.sketch, 4).indices.tolist() == chosen


def test_copies_and_zeros_come_after_the_columns_that_help(exact):
    a, b = with_spectrum("flat", 200, 2).T
    A = np.column_stack([0 * a, a, a, b])
    found = finalize.cx(sketch_of(A, exact=exact), 4)
    assert found.indices.tolist() == [1, 3, 2, 0]
    assert_allclose(found.transform(A) @ found.X, A, atol=1e-12)
    assert found.relative_error < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 4}, "only 3 columns"),
        ({"count": 0}, "count must be"),
        ({"count": 1, "method": "best"}, "'greedy'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(SketchError, match=message):
        finalize.cx(sketch_of(np.eye(3)), **arguments)
