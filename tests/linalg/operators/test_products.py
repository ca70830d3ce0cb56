"""The fast products, and the sketch that uses them, against each operator's explicit matrix."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._base import threads as _threads
from streamsketch._base.config import OPERATORS
from streamsketch._linalg import transforms
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.operators.choice import column_operator, row_operator
from streamsketch._linalg.operators.streams import RowIds

SIZES = {"rank": 3, "exact": False, "range_size": 12, "embedding_size": 90}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(transforms, "_CHUNK", 2**11)
    monkeypatch.setattr(transforms, "_PANEL", 1)
    monkeypatch.setattr(_threads, "_GRAIN", 64)


def scattered_addresses():
    """A run over three blocks, a run with holes, lone rows, and rows that share an offset."""
    pieces = [
        [(0, at, 0) for at in range(1000, 2100)],
        [(1, at, 0) for at in range(0, 1500, 3)],
        [(1, 5000 * at, 0) for at in range(1, 40)],
        [(0, at, place) for at in range(1024, 1070) for place in range(1, 2 + at % 3)],
    ]
    return RowIds(("a", "b"), np.concatenate(pieces))


@pytest.mark.parametrize("kind", ["gaussian", "rademacher", "srht"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_are_embedded_by_the_explicit_matrix(kind, order, shuffled, rng, small_chunks):
    named = scattered_addresses()
    named = named[rng.permutation(len(named))] if shuffled else named
    A, shift = np.asarray(rng.random((len(named), 70)), order=order), rng.random(70)
    scales, S = rng.random(len(named)), row_operator(kind, named.streams(0, "embedding"), 150)
    (found,) = transforms.embed(S.scaled(scales), [(Dense.of(A), shift)], 2)
    assert_allclose(found, S.to_array().T * scales @ (A - shift), atol=1e-12)


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize(("width", "size"), [(1, 3), (37, 10), (37, 100), (600, 48)])
def test_columns_are_mixed_by_the_explicit_matrix(kind, width, size, rng, small_chunks):
    A, shift, out = rng.random((83, width)), rng.random(width), np.full((size, 83), np.nan)
    omega = column_operator(kind, 0, "range", [f"x{j}" for j in range(width)], size)
    transforms.times_operator(Dense.of(A), shift, omega, out, 2)
    assert_allclose(out.T, (A - shift) @ omega.to_array(), atol=1e-12)


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize(("dtype", "slack"), [("f8", 1e-10), ("f4", 1e-3)])
def test_a_merged_sketch_holds_the_products_with_the_named_operator(kind, dtype, slack, rng):
    A = (rng.standard_normal((1500, 40)) + np.linspace(0, 5, 1500)[:, None]).astype(dtype)
    offsets = np.r_[0:700, 900:1700]
    names = [f"x{j}" for j in range(40)]
    first, second = (ss.Sketch(operator=kind, source="s", **SIZES) for _ in range(2))
    first.update(A[1000:], offset=1200).to_bytes()
    first.update(A[:700], offset=0)
    second.update(pa.table({names[j]: A[700:1000, j] for j in rng.permutation(40)}), offset=900)
    merged = first.merge(ss.Sketch.from_bytes(second.to_bytes()))
    held = merged._snapshot().flushed().summary["embedding"]

    streams = RowIds.run("s", 0, 1700)[offsets].streams(0, "embedding")
    S, X = row_operator(kind, streams, 90).to_array().T, A - held.shift
    omega = column_operator(kind, 0, "range", names, 12).to_array()
    assert_allclose(held.ones, S.sum(axis=1), atol=slack)
    assert_allclose(held.data, S @ X, atol=slack)
    assert_allclose(held.range, S @ X @ omega, atol=slack)


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize(("dtype", "slack"), [("f8", 1e-9), ("f4", 1e-4)])
def test_data_of_low_rank_is_recovered_despite_gaps(kind, dtype, slack, rng):
    A = (rng.standard_normal((9000, 3)) @ rng.standard_normal((3, 50))).astype(dtype)
    A[5, 7], A[4000, 0], A[4000, 1] = np.nan, np.inf, -np.inf
    with pytest.warns(ss.SketchWarning, match="Dropped 2 rows"):
        sketch = ss.Sketch(operator=kind, source="s", **SIZES).update(A)
    expected = np.linalg.svd(np.delete(A, [5, 4000], 0).astype("f8"), compute_uv=False)[:3]
    assert_allclose(finalize.svd(sketch).singular_values, expected, rtol=slack)
