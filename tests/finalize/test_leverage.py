import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch import SketchError, finalize
from streamsketch.finalize import _leverage
from tests.finalize.cases import RANK, case_of, merged, sketch_of, with_spectrum


@pytest.mark.parametrize("rank", [None, RANK])
def test_scores_are_row_norms_of_lapacks_u_within_the_stated_error(case, rank):
    U, _, Vt = np.linalg.svd(case.A, full_matrices=False)
    found = finalize.leverage(case.sketch, rank)
    assert (found.rank, found.exact) == (rank or len(Vt), case.exact)
    off = found.score(case.A) / np.sum(U[:, :rank] ** 2, axis=1) - 1
    typical = np.sqrt(np.mean(off**2))
    assert found.score_error / 2 <= typical <= 2 * found.score_error + 1e-9
    assert_allclose(found.column_scores, np.sum(Vt[:rank] ** 2, axis=0), atol=case.within(0.01))


def test_a_row_that_alone_carries_a_direction_scores_one(exact):
    A = with_spectrum("flat", 1000, 40)
    A[:, 0] = 0
    A[7, 0] = 1e-3
    scores = finalize.leverage(sketch_of(A, exact=exact)).score(A)
    assert scores.argmax() == 7
    assert scores[7] == pytest.approx(1, abs=0.1)


def test_dependent_columns_lower_the_rank(exact):
    a, b = with_spectrum("flat", 200, 2).T
    A = np.column_stack([a, 2 * a, b, 0 * b])
    for rank in (None, 4):
        found = finalize.leverage(sketch_of(A, exact=exact), rank)
        assert found.rank == 2
        assert found.score(A).sum() == pytest.approx(2)
        assert_allclose(found.column_scores, [0.2, 0.8, 1, 0], atol=1e-12)


def test_the_second_projection_is_unbiased_and_its_error_is_stated(case):
    U = np.linalg.svd(case.A, full_matrices=False)[0]
    found = finalize.leverage(case.sketch, projection_size=20)
    assert (found.rank, found.exact) == (U.shape[1], False)
    off = found.score(case.A) / np.sum(U**2, axis=1) - 1
    assert abs(off.mean()) < 0.02
    assert np.sqrt(np.mean(off**2)) == pytest.approx(found.score_error, rel=0.15)


def test_only_wide_approximate_sketches_project_by_default(monkeypatch):
    wide, short = case_of("sketched").sketch, case_of("short").sketch
    unprojected = finalize.leverage(wide).score_error
    monkeypatch.setattr(_leverage, "_PROJECTION_SIZE", 100)
    assert finalize.leverage(wide).score_error > 3 * unprojected
    assert finalize.leverage(wide, projection_size=0).score_error == unprojected
    assert finalize.leverage(short).exact
    assert finalize.leverage(short, projection_size=300).exact
    with pytest.raises(SketchError, match="projection_size must be"):
        finalize.leverage(short, projection_size=-1)


def test_an_adaptive_sketch_scores_at_a_rank_and_only_so():
    A = case_of("sketched").A
    sketch = merged(np.array_split(A, 3), adaptive=True)
    U = np.linalg.svd(A, full_matrices=False)[0]
    found = finalize.leverage(sketch, RANK)
    off = found.score(A) / np.sum(U[:, :RANK] ** 2, axis=1) - 1
    assert not found.exact
    assert np.sqrt(np.mean(off**2)) <= found.score_error < 0.05
    with pytest.raises(SketchError, match=f"rank={RANK}.*adaptive=False"):
        finalize.leverage(sketch)
