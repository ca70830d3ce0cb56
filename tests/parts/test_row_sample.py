import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamsketch as ss
from streamsketch import finalize
from streamsketch._linalg.kernels import priorities
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._sketch.methods import ExactMethod

SKETCHED = {"exact": False, "rank": 3, "range_size": 8, "embedding_size": 200}


def offsets(sketch):
    return finalize.sample(sketch)["_offset"].to_numpy()


def weights(sketch):
    table = finalize.sample(sketch)
    return dict(zip(table["_offset"].to_pylist(), table["_weight"].to_pylist(), strict=True))


def numpy_uniforms(keys, counters, places):
    """Philox4x32-10 and the 52 bits that the format takes from it."""
    low, half = np.uint64(2**32 - 1), np.uint64(32)
    keys, counters, places = (a.astype(np.uint64) for a in (keys, counters, places))
    k0, k1, c = keys & low, keys >> half, (counters & low, counters >> half, places, 0 * places)
    for _ in range(10):
        first, second = np.uint64(0xD2511F53) * c[0], np.uint64(0xCD9E8D57) * c[2]
        c = (second >> half) ^ c[1] ^ k0, second & low, (first >> half) ^ c[3] ^ k1, first & low
        k0, k1 = (k0 + np.uint64(0x9E3779B9)) & low, (k1 + np.uint64(0xBB67AE85)) & low
    return (c[0] * 2.0**20 + (c[1] >> np.uint64(12)) + 0.5) / 2**52


def test_the_kernels_agree_with_numpy():
    rng = np.random.default_rng(0)
    keys, counters, columns = rng.integers(-(2**63), 2**63, (3, 50))
    places, values = rng.integers(0, 9, 50), rng.standard_normal((50, 50))
    draws, found = np.empty(50), np.empty((50, 50))
    priorities.uniforms(keys, counters, places, draws)
    priorities.entry_priorities(values, keys, counters, places, columns, found)
    assert_array_equal(draws, numpy_uniforms(keys, counters, places))
    expected = numpy_uniforms(keys[:, None] ^ columns, counters[:, None], places[:, None])
    assert_allclose(found, np.abs(values) / expected, 1e-15)


@pytest.mark.parametrize("by", ["norm", "uniform"])
@pytest.mark.parametrize(
    ("width", "options"), [(6, {}), (300, {}), (40, SKETCHED), (99, {"adaptive": True, "rank": 2})]
)
def test_fixed_scores_give_the_textbook_priority_sample(by, width, options):
    A = np.random.default_rng(0).standard_t(3, (3000, width))
    sketch = ss.Sketch(source="s", sample_size=50, sample_by=by, **options)
    sketch.update(A[:2500]).decay(0.25).update(A[2500:])
    own = np.repeat([0.25, 1], [2500, 500])
    scores = own * (np.sum(A**2, axis=1) if by == "norm" else 1)
    keys = scores / numpy_uniforms(*RowIds.run("s", 0, 3000).streams(0, "sample"))
    kept = np.sort(np.argsort(-keys)[:50])
    assert_array_equal(offsets(sketch), kept)
    chances = np.minimum(1, scores[kept] / np.sort(keys)[-51])
    assert_allclose(finalize.sample(sketch)["_weight"], own[kept] / chances)


PLACES = {
    "first": np.arange(10),
    "last": np.arange(999_990, 10**6),
    "spread": np.arange(10) * 99_991 + 777,
}


@pytest.fixture(scope="module")
def million():
    return np.random.default_rng(0).standard_normal((10**6, 8), np.float32) * np.float32(100)


@pytest.mark.parametrize(
    ("place", "cuts", "options"),
    [
        *((place, cuts, {}) for place in PLACES for cuts in ([], [5, 300_000, 999_995])),
        ("spread", [], SKETCHED),
        ("last", [5, 300_000, 999_995], SKETCHED),
    ],
)
def test_ten_rows_in_a_million_that_alone_carry_a_direction_are_kept(million, place, cuts, options):
    A = million.copy()
    # The direction is no column's own, and the rows are no longer than the others.
    A[:, -1] = A[:, 0]
    A[PLACES[place], -1] += 1
    workers = [
        ss.Sketch(source="s", sample_size=1000, **options).update(rows, offset=start)
        for start, rows in zip([0, *cuts], np.split(A, cuts), strict=True)
    ]
    kept = weights(ss.merge(workers[::-1]))
    assert len(kept) == 1000
    assert [kept.get(row) for row in PLACES[place]] == [1.0] * 10


@pytest.mark.parametrize(
    "options", [{}, {"exact": True}, {"embedding_size": 100}, {"embedding_size": 0}]
)
@pytest.mark.parametrize("count", [2000, 9000])
def test_wide_data_keeps_rows_that_each_carry_a_column(options, count):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, 10)) @ rng.standard_normal((10, 300))
    rare = [0, count // 2, count - 1]
    A[:, :3] = 0
    A[rare, range(3)] = 1e-3
    sketch = ss.Sketch(source="s", sample_size=100, **options)
    for batch in np.array_split(A, 4):
        sketch.update(batch)
    assert [weights(sketch).get(row) for row in rare] == [1.0] * 3


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(ExactMethod, "block_sizes", lambda method: (40, 2**20))


@pytest.mark.usefixtures("small_blocks")
def test_a_burst_in_a_new_direction_does_not_push_out_the_other_rows():
    A = np.random.default_rng(0).standard_normal((11_000, 4))
    A[:10_000, -1] = 0
    sketch = ss.Sketch(source="s", sample_size=200).update(A[:10_000]).update(A[10_000:])
    # The early rows hold 4·10/11 of the five dimensions: 145 rows, give or take 7.
    assert np.sum(offsets(sketch) < 10_000) > 110


@pytest.mark.usefixtures("small_blocks")
def test_probabilities_only_fall():
    A = np.random.default_rng(0).standard_t(2, (3000, 4))
    sketch, before = ss.Sketch(source="s", sample_size=30), {}
    for index, batch in enumerate(np.split(A, 60)):
        if index % 5:
            sketch.update(batch)
        else:
            sketch.merge(ss.Sketch(source="s", sample_size=30).update(batch, offset=50 * index))
        now = weights(sketch)
        assert len(now) == 30
        assert all(now[row] >= before[row] for row in now.keys() & before.keys())
        before = now


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("options", [{}, SKETCHED])
def test_leverage_weights_are_unbiased_through_rescoring_decay_saving_and_merging(options):
    A = np.random.default_rng(0).standard_normal((400, 3)) * np.linspace(0.2, 3, 400)[:, None]
    totals = []
    for seed in range(200):
        first, second = (
            ss.Sketch(seed=seed, source="s", sample_size=40, **options) for _ in range(2)
        )
        first.update(A[:100]).decay(0.5).update(A[100:200]).update(A[200:240])
        first = ss.Sketch.from_bytes(first.to_bytes()).update(A[240:300])
        kept = weights(first.merge(second.update(A[300:], offset=300)))
        totals.append(np.bincount(np.array(list(kept)) // 100, list(kept.values()), 4))
    errors = (np.mean(totals, axis=0) - [50, 100, 100, 100]) / stats.sem(totals)
    limit = stats.t.isf(1e-4 / 8, 199)  # One false alarm in 10,000, over four two-sided tests.
    assert np.abs(errors).max() < limit
    assert np.abs((1.15 * np.mean(totals, axis=0) - 100) / stats.sem(totals))[1:].max() > limit


@pytest.mark.parametrize("by", ["leverage", "norm", "uniform"])
@pytest.mark.parametrize("options", [{}, SKETCHED])
def test_rows_of_zeros_have_no_norm_but_carry_the_intercept(by, options):
    sketch = ss.Sketch(sample_size=5, sample_by=by, **options).update(np.zeros((9000, 3)))
    sketch = ss.Sketch.from_bytes(sketch.to_bytes()).update(np.zeros((9000, 3)))
    assert len(offsets(sketch)) == (0 if by == "norm" else 5)
