import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch._base.config import OPERATORS


@pytest.mark.parametrize("operator", OPERATORS)
def test_every_batch_and_form_of_the_data_meets_one_linear_map(operator, rng):
    A = rng.integers(0, 200, (9000, 45)) * (rng.random((9000, 45)) < 0.3)
    A[:, 4] = 0
    expected = A @ ss.project(np.eye(45), 13, operator=operator)
    table = pa.table({f"x{j}": A[:, j] for j in rng.permutation(45)} | {"id": ["a"] * 9000})
    forms = [
        A.astype("f8"),
        np.asfortranarray(A, "f4"),
        table,
        iter(table.to_batches(2500)),
        sparse.csr_matrix(A),
        sparse.coo_array(A),
    ]
    for form in forms:
        found = ss.project(form, 13, operator=operator)
        assert type(found) is np.ndarray and found.dtype == np.float64
        assert_allclose(found, expected, atol=1e-10)
    assert_allclose(ss.project(A[7], 13, operator=operator), expected[7:8], atol=1e-10)


def test_each_operator_and_seed_is_another_map():
    maps = [ss.project(np.eye(40), 8, operator=k, seed=s) for k in OPERATORS for s in (0, 1)]
    assert len({each.round(9).tobytes() for each in maps}) == len(maps)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_no_rows_give_no_rows(operator, form):
    assert ss.project(form(np.empty((0, 5))), 3, operator=operator).shape == (0, 3)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("gap", [np.nan, -np.inf])
def test_a_gap_is_refused_by_row_and_column(operator, form, gap):
    A = np.ones((8300, 33))
    A[8200, 2:4] = gap
    with pytest.raises(ss.DataError, match="'x2' is null, NaN or infinite in row 8,200"):
        ss.project(form(A), 4, operator=operator)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be a whole number"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"size": 2**30, "data": np.ones((10**5, 2))}, "Lower size"),
        ({"seed": -1}, "seed must be"),
        ({"operator": "fft"}, "operator must be one of"),
        ({"data": np.ones((2, 2, 2))}, "must be 2-D"),
        ({"data": iter([np.ones((2, 3)), np.ones((2, 4))])}, "has 4 columns"),
        ({"data": sparse.csr_array(np.eye(2) * 1j)}, "real numbers"),
    ],
)
def test_senseless_arguments_are_refused(arguments, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.project(**{"data": np.eye(3), "size": 2} | arguments)
