import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch import SketchError, finalize
from streamsketch._sketch.proxy import Proxy
from tests.finalize.cases import case_of, relative_error, sketch_of, with_spectrum

METHODS = ("greedy", "leverage", "norm")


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


@pytest.mark.parametrize("method", ["leverage", "norm"])
def test_a_draw_depends_on_the_seed_and_the_names_but_not_their_order(method):
    A = with_spectrum("power", 100, 30)
    table = pa.table({f"c{j}": column for j, column in enumerate(A.T)})

    def drawn(data, seed):
        return finalize.cx(sketch_of(data, seed=seed), 8, method=method).columns

    assert len(set(drawn(table, 0))) == 8
    assert drawn(table, 0) == drawn(table.select(table.column_names[::-1]), 0) != drawn(table, 1)


@pytest.mark.parametrize("method", METHODS)
def test_an_adaptive_sketch_reports_nearly_the_true_error(method, center):
    data = case_of("sketched").A
    A = case_of("sketched").matrix(center)
    found = finalize.cx(sketch_of(data, adaptive=True), 10, method=method, center=center)
    error = relative_error(A, found.transform(data) @ found.X)
    assert not found.exact
    assert found.relative_error == pytest.approx(error, rel=0.03)
    assert error < 1.02 * error_of_columns(A, found.indices)


def test_the_implicit_diagonal_gives_what_the_written_out_matrix_gives():
    A = with_spectrum("power", 500, 50) * np.linspace(1, 2, 50)
    sketch = sketch_of(A, adaptive=True, range_size=5)
    K = Proxy.of(sketch).known(center=False)
    M = np.vstack([K, np.diag(np.sqrt(np.sum(A**2, axis=0) - np.sum(K**2, axis=0)))])
    chosen = []
    for _ in range(15):
        others = sorted(set(range(50)) - set(chosen))
        chosen.append(min(others, key=lambda j: error_of_columns(M, [*chosen, j])))
    found = finalize.cx(sketch, 15)
    assert found.indices.tolist() == chosen
    assert_allclose(found.X, np.linalg.lstsq(M[:, chosen], M)[0], atol=1e-10)
    assert found.relative_error == pytest.approx(error_of_columns(M, chosen))


@pytest.mark.parametrize("method", METHODS)
def test_an_adaptive_sketch_of_low_rank_data_loses_nothing(method):
    A = with_spectrum("flat", 400, 3) @ with_spectrum("flat", 3, 60, seed=1)
    A[:, 0] = 0
    found = finalize.cx(sketch_of(A, adaptive=True), 6, method=method)
    assert len(set(found.indices) - {0}) == 6
    assert max(found.relative_error, relative_error(A, found.transform(A) @ found.X)) < 1e-6
