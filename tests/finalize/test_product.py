import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streamsketch import SketchError, SketchWarning, finalize
from tests.finalize.cases import sketch_of, with_spectrum

SEEDS = 200


def test_an_exact_sketch_gives_the_product_itself(exact_case):
    A, found = exact_case.A, finalize.product(exact_case.sketch, ["x3", 1], [0, 1, 2])
    assert (found.exact, found.error) == (True, 0)
    assert_allclose(found.matrix, A[:, [3, 1]].T @ A[:, :3], atol=1e-9)
    assert_allclose(finalize.product(exact_case.sketch, 2).matrix, [[A[:, 2] @ A[:, 2]]])


@pytest.mark.parametrize("by", [None, "leverage", "norm", "uniform"])
def test_products_are_unbiased_and_state_their_error(by):
    rng = np.random.default_rng(0)
    A = with_spectrum("power", 1000, 12) * rng.lognormal(0, 0.3, (1000, 1)) + 0.1
    options = {"sample_size": 100, "sample_by": by}
    if by is None:
        options = {"exact": False, "range_size": 3, "embedding_size": 64}
    left, right, method = list(range(7)), list(range(4, 12)), "sample" if by else "sketch"
    sketches = (sketch_of(A, seed=seed, **options) for seed in range(SEEDS))
    found = [finalize.product(sketch, left, right, method=method) for sketch in sketches]
    off = np.array([each.matrix for each in found]) - A[:, left].T @ A[:, right]

    def is_biased(off):
        # A t test of each entry, with a false-alarm rate of 1e-3 over them all.
        return stats.ttest_1samp(off, 0).pvalue.min() < 1e-3 / off[0].size

    assert not is_biased(off)
    assert is_biased(off + 0.1 * A[:, left].T @ A[:, right])
    observed = np.sqrt(np.sum(off**2) / SEEDS)
    assert np.median([each.error for each in found]) == pytest.approx(observed, rel=0.2)


def test_a_sample_of_every_row_is_exact():
    A = with_spectrum("flat", 50, 3)
    found = finalize.product(sketch_of(A, sample_size=50), [0, 1, 2], method="sample")
    assert (found.exact, found.error) == (True, 0)
    assert_allclose(found.matrix, A.T @ A)


def test_a_sample_that_lacks_the_heavy_rows_warns():
    A = with_spectrum("flat", 20_000, 2)
    A[5, 1] = 1e4
    sketch = sketch_of(A, sample_size=50, sample_by="uniform")
    with pytest.warns(SketchWarning, match="much of 'x1'"):
        finalize.product(sketch, 0, 1, method="sample")


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"left": []}, "left is empty"),
        ({}, {"left": 0, "right": []}, "right is empty"),
        ({}, {"left": "y"}, "no column 'y'"),
        ({}, {"left": 0, "method": "best"}, "method must be"),
        ({}, {"left": 0, "method": "sample"}, "sample_size"),
        ({"exact": False, "embedding_size": 0}, {"left": 0}, "embedding_size"),
        ({"exact": False, "adaptive": True}, {"left": 0}, "adaptive=False"),
    ],
)
def test_what_cannot_be_answered_names_the_option(options, arguments, message):
    with pytest.raises(SketchError, match=message):
        finalize.product(sketch_of(with_spectrum("flat", 200, 40), **options), **arguments)
