import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamsketch._linalg.dense import work_dtype
from streamsketch._linalg.operators.sparse import Scatter
from streamsketch._linalg.products import Sum, project, times

# Around the edges of a vector, a strip, a tile and a group of strips; the last is split by thread.
SHAPES = [(1, 1), (1, 33), (33, 1), (7, 15), (64, 32), (65, 17), (130, 531), (531, 130), (700, 601)]

pytestmark = pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u1"])


def assert_product(actual, left, right, work, added=0.0):
    """`actual` is left·right + added, within the worst rounding of a sum in the working type."""
    slack = (len(right) + 4) * np.finfo(work).eps * (np.abs(left) @ np.abs(right) + np.abs(added))
    assert actual.shape == slack.shape
    assert np.all(np.abs(actual - (left @ right + added)) <= slack)


def random_scatter(rng, inputs, size):
    targets = rng.random((inputs, size)).argsort(axis=1)[:, :4].astype(np.int32)
    scatter = Scatter(targets, rng.standard_normal(targets.shape), size)
    matrix = np.zeros((inputs, size))
    np.add.at(matrix, (np.arange(inputs)[:, None], targets), scatter.values)
    return scatter, matrix


@pytest.fixture
def cases(dtype, numbers, as_block):
    def each():
        for shape in SHAPES:
            A = numbers(shape, dtype)
            shift = numbers(shape[1], dtype).astype(work_dtype(A.dtype))
            yield A, as_block(A), shift, A.astype(float) - shift

    return each()


@pytest.mark.parametrize("size", [1, 8, 13])
def test_products_on_the_right_match_numpy(cases, size, rng):
    for _, block, shift, X in cases:
        dense = rng.standard_normal((X.shape[1], size))
        for operator, matrix in [(dense, dense), random_scatter(rng, X.shape[1], size)]:
            out = np.full((size, len(X)), np.nan)
            times(block, shift, operator, out, 3)
            assert_product(out.T, X, matrix, shift.dtype)


@pytest.mark.parametrize("weighted", [False, True])
def test_one_read_gives_the_measures_and_both_products_on_the_left(cases, weighted, rng):
    for A, block, shift, X in cases:
        weights = rng.random(len(X)) if weighted else np.ones(len(X))
        basis = rng.standard_normal((len(X), 11))
        scatter, S = random_scatter(rng, len(X), 21)
        out = np.full((21, X.shape[1]), np.nan)
        measures, product = project(
            block, shift, 3, weights=weights if weighted else None, basis=basis, scatter=scatter,
            total=Sum(out),
        )  # fmt: skip
        assert_product(product, basis.T, X, shift.dtype)
        assert_product(out, S.T, X, shift.dtype)
        assert_product(measures.sums, weights, X, shift.dtype)
        assert_product(measures.squares, weights, X**2, shift.dtype)
        assert_array_equal(measures.minimum, A.min(axis=0).astype(float))
        assert_array_equal(measures.maximum, A.max(axis=0).astype(float))


@pytest.mark.parametrize("in_place", [False, True])
def test_a_sparse_product_is_added_to_a_base_and_an_outer_product(cases, in_place, rng):
    for _, block, shift, X in cases:
        scatter, S = random_scatter(rng, len(X), 6)
        left, right = rng.random(6), rng.random(X.shape[1])
        base = rng.random((6, X.shape[1]))
        before = base.copy()
        out = base if in_place else np.empty_like(base)
        project(block, shift, 2, scatter=scatter, total=Sum(out, base, left, right))
        assert_product(out, S.T, X, shift.dtype, before + np.outer(left, right))
        assert in_place or np.array_equal(base, before)
