import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import streamsketch as ss
from streamsketch import finalize

A = np.random.default_rng(0).standard_t(3, (60, 10))


def test_the_mean_over_200_seeds_is_the_matrix():
    copies = np.array(
        [
            finalize.sparsify(ss.ingest(A, source="s", seed=seed, entry_size=100)).toarray()
            for seed in range(200)
        ]
    )
    assert set(np.count_nonzero(copies, axis=(1, 2))) == {100}
    # Sums over the entries of each size, so that a bias against small ones cannot hide.
    groups = np.argsort(np.abs(A), axis=None).reshape(5, -1)
    sums = (copies * np.sign(A)).reshape(200, -1)[:, groups].sum(axis=2)
    truth = np.abs(A).ravel()[groups].sum(axis=1)
    limit = stats.t.isf(1e-4 / 10, 199)  # One false alarm in 10,000, over five two-sided tests.
    assert np.abs((sums.mean(axis=0) - truth) / stats.sem(sums)).max() < limit
    unscaled = ((copies != 0) * np.abs(A)).reshape(200, -1)[:, groups].sum(axis=2)
    assert np.abs((unscaled.mean(axis=0) - truth) / stats.sem(unscaled)).min() > limit


@pytest.mark.parametrize("copies", [1, 30])
def test_rows_follow_the_arguments_of_a_merge_without_those_dropped(copies):
    data = np.tile(A, copies)
    gappy = data[:30].copy()
    gappy[7, 0] = np.nan
    with pytest.warns(ss.SketchWarning, match="Dropped"):
        first = ss.ingest(gappy, entry_size=data.size)
    second = ss.Sketch.from_bytes(ss.ingest(data[30:], entry_size=data.size).to_bytes())
    expected = np.vstack([data[30:], np.delete(data[:30], 7, axis=0)])
    assert_array_equal(finalize.sparsify(ss.merge([second, first])).toarray(), expected)


def test_changing_the_answer_leaves_the_sketch():
    sketch = ss.ingest(A, entry_size=A.size)
    answer = finalize.sparsify(sketch)
    answer.data[:] = answer.row[:] = 0
    assert_array_equal(finalize.sparsify(sketch).toarray(), A)


def test_a_sketch_without_entries_names_the_option():
    with pytest.raises(ss.SketchError, match="entry_size"):
        finalize.sparsify(ss.ingest(A))
