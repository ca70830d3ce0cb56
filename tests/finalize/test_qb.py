import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch import SketchError, SketchWarning, finalize
from tests.finalize.cases import RANK, best_error, merged, relative_error, sketch_of, with_spectrum


def assert_is_a_qb_of(A, found):
    assert_allclose(found.Q.T @ found.Q, np.eye(found.rank), atol=1e-12)
    assert relative_error(found.Q.T @ A, found.B) < 1e-10
    error = np.linalg.norm(A - found.Q @ found.B)
    assert found.error == pytest.approx(error, rel=1e-10, abs=1e-12 * np.linalg.norm(A))


def test_q_is_orthonormal_b_is_its_projection_and_the_error_is_measured(case, center):
    A, found = case.matrix(center), finalize.qb(case.sketch, center=center)
    assert (found.rank, found.exact, found.B.shape) == (RANK, case.exact, (RANK, A.shape[1]))
    assert_is_a_qb_of(A, found)
    assert found.relative_error == pytest.approx(relative_error(A, found.Q @ found.B), rel=1e-10)
    # The expected factor for 13 spare columns is at most √(1 + 5/12).
    assert found.relative_error == pytest.approx(best_error(A, RANK), rel=case.within(0.19))
    assert_allclose(found.transform(case.A), found.Q, atol=1e-12)
    assert np.all(found.B.max(axis=1) == np.abs(found.B).max(axis=1))


def test_rows_name_each_row_of_q_and_leave_out_dropped_ones(exact):
    A = with_spectrum("power", 6, 3)
    A[1, 0] = np.nan
    with pytest.warns(SketchWarning):
        found = finalize.qb(merged(np.split(A, 2), exact=exact, keep_q=True), 2)
    assert found.rows.to_pydict() == {
        "_source": ["piece 0"] * 2 + ["piece 1"] * 3,
        "_offset": [0, 2, 0, 1, 2],
    }
    assert_is_a_qb_of(np.delete(A, 1, axis=0), found)


def test_without_keep_q_transform_still_gives_q(exact):
    A = with_spectrum("power", 500, 40)
    found = finalize.qb(sketch_of(A, exact=exact))
    assert found.Q is None and found.rows is None
    assert_allclose(found.transform(A).T @ A, found.B, atol=1e-10)


def test_tol_picks_the_least_rank_within_it(case):
    third = finalize.qb(case.sketch, 3).relative_error
    assert finalize.qb(case.sketch, tol=third * 1.0001).rank == 3
    assert finalize.qb(case.sketch, tol=third * 0.9999).rank == 4


def test_a_tol_out_of_reach_says_what_is_reached():
    sketch = sketch_of(with_spectrum("flat", 500, 60), exact=False)
    with pytest.raises(SketchError, match=r"out of reach.*relative error of 0\.\d"):
        finalize.qb(sketch, tol=0.01)


@pytest.mark.parametrize("tol", [0, 1.5, np.nan, "0.1", True])
def test_a_tol_that_is_no_relative_error_is_refused(tol):
    with pytest.raises(SketchError, match="between 0 and 1"):
        finalize.qb(sketch_of(np.eye(3)), tol=tol)


def test_data_of_lower_rank_gives_that_rank(exact, center):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 2)) @ rng.standard_normal((2, 40))
    found = finalize.qb(sketch_of(A, exact=exact, keep_q=True), center=center)
    assert found.rank == 2
    assert_is_a_qb_of(A - center * A.mean(axis=0), found)


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_data_has_no_error(exact, center, value):
    A = np.full((50, 4), value)
    found = finalize.qb(sketch_of(A, exact=exact, keep_q=True), center=center)
    assert found.relative_error < 1e-14
    assert_allclose(found.Q @ found.B + found.mean, A, atol=1e-14)
