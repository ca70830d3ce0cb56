import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamsketch._columns.missing import flagged_rows
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.kernels.tiles import put_row

SHAPES = [(1, 1), (1, 9), (9, 1), (7, 7), (8, 8), (17, 33), (257, 31), (300, 70)]


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u8", "i4", "u4", "i2", "u2", "i1", "u1"])
def test_a_copy_equals_numpys_conversion(dtype, numbers, as_block):
    for shape in SHAPES:
        A = numbers(shape, dtype)
        for target in {np.dtype(float), work_dtype(A.dtype)}:
            assert_array_equal(as_block(A).to_array(target), A.astype(target), strict=True)


@pytest.mark.parametrize("dtype", ["f8", "f4", "u1"])
def test_slices_and_gathered_rows_equal_indexing(dtype, numbers, as_block, rng):
    A = numbers((150, 11), dtype)
    rows = rng.integers(0, 150, 130)
    assert_array_equal(as_block(A).take(rows), A[rows])
    assert_array_equal(as_block(A).slice(13, 77).to_array(), A[13:77])
    assert_array_equal(as_block(A).slice(140, 200).to_array(), A[140:])


@pytest.mark.parametrize(
    "view",
    [
        lambda A: A[::-1],
        lambda A: A[:, ::-1],
        lambda A: A[::2, ::3],
        lambda A: A[:, 4:5],
        lambda A: A.T[::-1],
        lambda A: np.broadcast_to(A[0], A.shape),
        lambda A: A.astype(">f8"),
        lambda A: A.astype("f2"),
        lambda A: A > 3,
    ],
)
def test_any_strides_and_byte_order_are_read_rightly(view, numbers):
    A = view(numbers((20, 19), "f8"))
    assert_array_equal(Dense.of(A).to_array(), A)


def test_stacked_blocks_of_mixed_types_lose_no_digits(numbers, as_block):
    pieces = [numbers((5, 9), dtype) for dtype in ("f4", "i4", "f8", "u1")]
    assert_array_equal(Dense.stack([as_block(p) for p in pieces]).to_array(), np.vstack(pieces))


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("shape", [(9, 1), (40, 13), (4100, 3), (12, 2100)])
def test_flagged_rows_are_those_with_a_gap_or_a_huge_number(dtype, shape, numbers, as_block, rng):
    A = numbers(shape, dtype)
    assert len(flagged_rows(as_block(A), 1e6)) == 0
    A.flat[rng.choice(A.size - 1, 5, replace=False)] = np.nan, np.inf, -np.inf, 2e6, -2e6
    A[-1, -1] = np.nan
    expected = np.flatnonzero(~(np.abs(A) <= 1e6).all(axis=1))
    assert_array_equal(flagged_rows(as_block(A), 1e6), expected)


@pytest.mark.parametrize("last", [5.0, np.nan, -np.inf, -11.0])
def test_a_queued_row_is_copied_and_checked(last):
    queue, row = np.zeros((3, 37)), np.append(np.linspace(-10, 10, 36), last)
    assert put_row(row, 10.0, queue, 1) == (last == 5.0)
    assert_array_equal(queue, [np.zeros(37), row, np.zeros(37)])
