"""The adaptive part depends on the order of rows, so it obeys the merge laws to an accuracy."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from tests.finalize.cases import best_error, with_spectrum
from tests.real_data import fashion_labels, fashion_mnist

RANK = 5
A = with_spectrum("power", 9000, 120) + np.linspace(0, 1, 9000)[:, None]
CENTRED = A - A.mean(axis=0)
FEW = settings(max_examples=8)
SPLITS = st.lists(st.integers(0, len(A)), max_size=6).map(
    lambda cuts: list(pairwise([0, *sorted(cuts), len(A)]))
)


def new(**options):
    return ss.Sketch(RANK, adaptive=True, **options)


@cache
def whole():
    return finalize.qb(new().update(A))


def check(sketch, centred=CENTRED):
    """B is a projection of the data, with the error stated, within 1% of the best."""
    result = finalize.qb(sketch, center=True)
    B = result.B[:, np.argsort([int(name[1:]) for name in sketch.columns])]
    missed = np.linalg.eigvalsh(centred.T @ centred - B.T @ B)
    assert missed[0] > -1e-12 * np.vdot(centred, centred)
    assert result.error**2 == pytest.approx(missed.sum())
    assert result.relative_error < 1.01 * best_error(centred, RANK)


@FEW
@given(SPLITS, st.sampled_from([np.asarray, np.asfortranarray]), st.integers(1, 3))
def test_batch_sizes_threads_and_runs_do_not_change_the_answer(spans, form, workers):
    sketch = new()
    for start, stop in spans:
        sketch.ingest(form(A[start:stop]), workers=workers)
    assert_allclose(finalize.qb(sketch).B, whole().B, atol=1e-8)


def test_single_rows_dropped_rows_replays_and_questions_do_not_change_the_answer():
    sketch = new(source="rows")
    for row in A[:2100]:
        sketch.update(row)
    finalize.pca(sketch)
    with pytest.warns(ss.SketchWarning, match="Dropped 2"):
        sketch.update(np.insert(A, [3000, 7000], np.nan, axis=0), offset=0)
    assert_allclose(finalize.qb(sketch).B, whole().B, atol=1e-8)


def test_the_order_of_the_columns_does_not_change_the_answer():
    table = pa.table({f"x{j}": A[:, j] for j in reversed(range(A.shape[1]))})
    assert_allclose(finalize.qb(new().update(table)).B[:, ::-1], whole().B, atol=1e-8)


@FEW
@given(SPLITS, st.data())
def test_workers_merge_in_any_tree_and_survive_saving(spans, data):
    workers = [new().update(A[start:stop]) for start, stop in spans]
    while len(workers) > 1:
        first, second, *rest = data.draw(st.permutations(workers))
        workers = [pickle.loads(pickle.dumps(first.merge(second))), *rest]
    check(workers[0])


def test_a_loaded_sketch_takes_more_rows_and_columns_in_another_order():
    sketch = ss.Sketch.from_bytes(new().update(A[:3000]).to_bytes()).update(A[3000:5000])
    table = pa.table({f"x{j}": A[5000:, j] for j in reversed(range(A.shape[1]))})
    check(sketch.merge(new().update(table)))


def test_decay_weighs_the_older_rows_down():
    weights = np.where(np.arange(len(A)) < 5000, 0.1, 1.0)
    centred = (A - np.average(A, 0, weights)) * np.sqrt(weights)[:, None]
    check(new().update(A[:5000]).decay(0.1).update(A[5000:]), centred)


def test_a_huge_mean_changes_nothing():
    far = finalize.pca(new().update(A + 1e9))
    assert_allclose(far.components, finalize.pca(new().update(A)).components, atol=1e-4)


def test_transform_gives_least_squares_rows_within_the_stated_error():
    result = whole()
    assert_allclose(result.transform(A), A @ np.linalg.pinv(result.B), atol=1e-12)
    residual = A - result.transform(A) @ result.B
    assert np.linalg.norm(residual) <= result.error
    assert np.linalg.norm(residual, 2) <= result.spectral_bound


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_data_of_low_rank_is_recovered(rank, dtype, rng):
    rows = (rng.standard_normal((5000, rank)) @ rng.standard_normal((rank, 100))).astype(dtype)
    expected = np.linalg.svd(rows.astype(float), compute_uv=False)[:RANK]
    found = finalize.svd(new().update(rows)).singular_values
    assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps * expected[0])


def test_a_direction_that_appears_late_is_found(rng):
    rows = A.copy()
    rows[-50:] += 30 * np.outer(rng.standard_normal(50), rng.standard_normal(120)) / 120**0.5
    check(new().update(rows), rows - rows.mean(axis=0))


def test_short_data_is_exact_and_answers_every_question():
    sketch = new().update(A[:100])
    assert finalize.pca(sketch, scale=True).exact and finalize.regression(sketch, 0, [1]).exact


def test_very_wide_data_is_adaptive_unless_an_option_needs_a_fixed_omega():
    def is_adaptive(width, **options):
        return ss.ingest(np.ones((1, width)), **options).info()["options"]["adaptive"]

    assert is_adaptive(4097)
    assert not is_adaptive(4096)
    assert not any(is_adaptive(4097, **o) for o in ({"keep_q": True}, {"embedding_size": 99}))


@pytest.mark.parametrize(
    "question",
    [
        lambda sketch: finalize.pca(sketch, scale=True),
        lambda sketch: finalize.regression(sketch, 0, [1]),
        finalize.covariance,
        finalize.leverage,
    ],
)
def test_other_questions_name_the_option(question):
    with pytest.raises(ss.SketchError, match="adaptive=False"):
        question(new().update(A))


@pytest.mark.parametrize("option", ["keep_q", "exact", "embedding_size", "sample_size"])
def test_options_that_need_a_fixed_omega_are_refused(option):
    with pytest.raises(ss.SketchError, match="adaptive=True does not go with"):
        new(**{option: 10 if "size" in option else True})


def test_an_adaptive_and_a_fixed_sketch_do_not_merge():
    with pytest.raises(ss.MergeError, match="adaptive"):
        new().update(A).merge(ss.Sketch(RANK, exact=False).update(A))


def test_fashion_mnist_is_near_the_best_in_any_order_and_saves_small():
    pixels = fashion_mnist()
    least = finalize.qb(ss.ingest(pixels, exact=True)).error
    one_pass = ss.ingest(pixels, adaptive=True)
    assert finalize.qb(one_pass).error < 1.002 * least
    assert len(one_pass.to_bytes()) < 1e6
    assert finalize.qb(ss.ingest(pixels, passes=2, source="rows")).error < 1.001 * least
    shards = np.array_split(pixels[np.argsort(fashion_labels(), kind="stable")], 8)
    merged = ss.merge(ss.ingest(shard, adaptive=True) for shard in shards)
    assert finalize.qb(merged).error < 1.015 * least
