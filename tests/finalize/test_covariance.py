import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch import SketchWarning, finalize
from tests.finalize.cases import case_of, merged, relative_error, sketch_of


def test_exact_sketches_give_numpys_covariance_and_correlation(exact_case):
    A, sketch = exact_case.A, exact_case.sketch
    assert_allclose(finalize.covariance(sketch), np.cov(A.T), atol=1e-14)
    assert_allclose(finalize.covariance(sketch, correlation=True), np.corrcoef(A.T), atol=1e-12)


@pytest.mark.parametrize("correlation", [False, True])
def test_an_estimate_has_an_exact_diagonal_and_warns_of_its_true_error(correlation):
    case = case_of("sketched")
    expected = (np.corrcoef if correlation else np.cov)(case.A.T)
    with pytest.warns(SketchWarning, match="approximate") as caught:
        found = finalize.covariance(case.sketch, correlation=correlation)
    stated = float(re.search(r"([\d.]+)%", str(caught[0].message))[1]) / 100
    assert stated == pytest.approx(relative_error(expected, found), rel=0.15)
    assert_allclose(np.diag(found), np.diag(expected), rtol=1e-12)
    assert np.linalg.eigvalsh(found)[0] > 0


@pytest.mark.parametrize(("c", "dtype"), [(1e9, np.float64), (1e4, np.float32)])
def test_two_rows_with_a_huge_mean_on_separate_workers(exact, c, dtype):
    rows = np.array([[[c + 1, c]], [[c, c + 1]]], dtype)
    assert_allclose(finalize.covariance(merged(rows, exact=exact)), [[0.5, -0.5], [-0.5, 0.5]])


def test_a_constant_column_has_no_correlation_and_is_named():
    sketch = sketch_of(np.array([[1, 0.1, 2], [2, 0.1, 4], [4, 0.1, 8]]))
    with pytest.warns(SketchWarning, match="'x1'"):
        found = finalize.covariance(sketch, correlation=True)
    assert_allclose(found, [[1, np.nan, 1], [np.nan] * 3, [1, np.nan, 1]])
