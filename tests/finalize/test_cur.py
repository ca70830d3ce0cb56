import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch import SketchError, finalize
from tests.finalize.cases import best_error, relative_error, sketch_of, with_spectrum


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({}, 1e-9), ({"exact": False}, 0.01), ({"adaptive": True, "sample_by": "norm"}, 0.03)],
    ids=["exact", "sketched", "adaptive"],
)
def test_the_factors_are_real_and_their_error_is_reported(options, tolerance):
    A = with_spectrum("power", 3000, 80) + 0.05
    sketch = sketch_of(A, sample_size=200, **options)
    found = finalize.cur(sketch, 10, 20)
    offsets = finalize.sample(sketch)["_offset"].to_numpy()[found.sample_indices]
    assert_array_equal(found.R, A[offsets])
    C = found.transform(A)
    assert_array_equal(C, A[:, found.indices])
    error = relative_error(A, C @ found.U @ found.R)
    best_U = np.linalg.pinv(C) @ A @ np.linalg.pinv(found.R)
    assert error == pytest.approx(relative_error(A, C @ best_U @ found.R), rel=tolerance)
    assert found.relative_error == pytest.approx(error, rel=tolerance)
    assert error < best_error(A, 3)


def test_low_rank_data_is_rebuilt_with_rows_and_columns_to_spare():
    A = with_spectrum("flat", 500, 3) @ with_spectrum("flat", 3, 12, seed=1)
    found = finalize.cur(sketch_of(A, sample_size=30), 5, 7)
    assert len(set(found.sample_indices)) == 7
    assert_allclose(found.transform(A) @ found.U @ found.R, A, atol=1e-10)
    assert found.relative_error < 1e-10


@pytest.mark.parametrize(
    ("size", "counts", "message"),
    [
        (0, (1, 1), "sample_size"),
        (5, (4, 1), "n_columns is 4"),
        (5, (1, 6), "n_rows is 6.*sample_size"),
        (5, (1, 0), "n_rows must be"),
    ],
)
def test_bad_sizes_are_named(size, counts, message):
    with pytest.raises(SketchError, match=message):
        finalize.cur(sketch_of(with_spectrum("flat", 50, 3), sample_size=size), *counts)
