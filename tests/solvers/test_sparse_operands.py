"""`lstsq`, `matmul` and `project` read a sparse matrix as `Sketch.update` does."""

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss

CALLS = {
    "lstsq": lambda A: ss.lstsq(A, np.arange(1.0, 4)).x,
    "matmul": lambda A: ss.matmul(A, np.eye(2), 2).matrix,
    "project": lambda A: ss.project(A, 8),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
@pytest.mark.parametrize("form", [sparse.coo_array, sparse.csr_array, sparse.csc_array])
def test_repeated_small_integers_add_up_without_overflow(call, form):
    values = np.array([100, 100, 3, 5], np.int8)
    places = {
        sparse.coo_array: [([0, 0, 1, 2], [0, 0, 1, 1])],
        sparse.csr_array: [[0, 0, 1, 1], [0, 2, 3, 4]],
        sparse.csc_array: [[0, 0, 1, 2], [0, 2, 4]],
    }
    A = form((values, *places[form]), shape=(3, 2))
    expected = call(sparse.csr_array([[200.0, 0], [0, 3], [0, 5]]))
    np.testing.assert_allclose(call(A), expected)
    assert A.data.tolist() == [100, 100, 3, 5]


@each_call
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
def test_an_index_outside_the_matrix_is_refused(call, form):
    A = form(np.ones((3, 2)))
    A.indices[-1] = 3
    with pytest.raises(ss.DataError, match="malformed"):
        call(A)
