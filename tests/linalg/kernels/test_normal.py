import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from streamsketch._linalg.kernels.normal import BLOCK_ROWS
from streamsketch._solvers.iterative.tall import DenseTall, SparseTall


def check_against_numpy(tall, A, rng, count):
    vectors, offsets = rng.standard_normal((count, A.shape[1])), rng.random((count, len(A)))
    expected = offsets + vectors @ A.T
    pulled = tall.normal(vectors, offsets)
    assert_allclose(offsets, expected, rtol=0, atol=1e-13 * np.abs(expected).max())
    assert_allclose(pulled, expected @ A, rtol=0, atol=1e-13 * (abs(expected) @ abs(A)).max())


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.uint8])
@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (512, 32), (517, 31), (1030, 45), (4001, 70)])
@pytest.mark.parametrize("count", [1, 3])
def test_the_fused_product_equals_numpys_two(as_block, numbers, rng, dtype, shape, count):
    A = numbers(shape, dtype)
    check_against_numpy(DenseTall([as_block(A)]), A.astype(float), rng, count)


def test_pieces_of_any_length_act_as_one_matrix(as_block, rng):
    A = rng.standard_normal((7000, 40))
    pieces = [as_block(piece) for piece in np.split(A, [1, 300, 3600, 3603])]
    check_against_numpy(DenseTall(pieces), A, rng, 2)


def test_the_sparse_product_equals_numpys_two(rng):
    A = rng.standard_normal((9000, 50)) * (rng.random((9000, 50)) < 0.4)
    A[5] = A[-1] = 0
    check_against_numpy(SparseTall(sparse.csr_array(A)), A, rng, 2)


def test_sums_over_rows_keep_what_plain_addition_would_round_away(as_block):
    A, image = np.ones((3 * BLOCK_ROWS, 1)), np.zeros((1, 3 * BLOCK_ROWS))
    image[0, ::BLOCK_ROWS] = 1e20, 1, -1e20
    for tall in (DenseTall([as_block(A)]), SparseTall(sparse.csr_array(A))):
        assert tall.normal(np.zeros((1, 1)), image) == 1
