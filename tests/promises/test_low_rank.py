"""The promises of QB. A mean over seeds may exceed its bound by 3.1 standard errors: 1 in 1,000."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import finalize
from streamsketch._base.config import OPERATORS
from streamsketch.parts._spec import SketchSpec
from tests.finalize.cases import with_spectrum

K, P = 5, 6
A = with_spectrum("power", 400, 80) * np.logspace(0, -2, 80)
SIGMA = np.linalg.svd(A, compute_uv=False)
GAUSSIAN = {"exact": False, "operator": "gaussian", "range_size": K + P, "embedding_size": 0}


def residuals(seeds=30, **options):
    """With all l columns kept, and one more for the mean."""
    for seed in range(seeds):
        sketch = ss.ingest(A, rank=K + P, seed=seed, source="rows", **GAUSSIAN | options)
        factors = finalize.qb(sketch)
        yield A - factors.transform(A) @ factors.B


def mean_is_within(values, bound):
    return np.mean(values) <= bound + 3.1 * np.std(values, ddof=1) / len(values) ** 0.5


def frobenius_bound_holds():
    bound = np.sqrt(1 + K / (P - 1)) * np.linalg.norm(SIGMA[K:])
    return mean_is_within([np.linalg.norm(E) for E in residuals()], bound)


def test_the_expected_frobenius_error_is_within_its_bound():
    assert frobenius_bound_holds()


def test_an_omega_with_equal_columns_breaks_that_bound(monkeypatch):
    monkeypatch.setattr(SketchSpec, "omega", np.ones((80, K + P)))
    assert not frobenius_bound_holds()


@pytest.mark.parametrize("q", [0, 1, 2])
def test_the_expected_spectral_error_is_within_the_root_of_its_bound(q):
    powered = SIGMA ** (2 * q + 1)
    bound = (1 + np.sqrt(K / (P - 1))) * powered[K]
    bound += np.e * np.sqrt(K + P) / P * np.linalg.norm(powered[K:])
    errors = [np.linalg.norm(E, 2) for E in residuals(passes=q + 1)]
    assert mean_is_within(errors, bound ** (1 / (2 * q + 1)))


@pytest.mark.parametrize("operator", OPERATORS)
def test_the_spectral_bound_fails_at_most_once_in_a_hundred_and_beats_frobenius(operator):
    # Three failures in 25 would come up twice in 1,000 runs.
    rows, ratios = with_spectrum("power", 600, 150), []
    for seed in range(25):
        options = {"embedding_size": 1024, "operator": operator, "source": "rows"}
        factors = finalize.qb(ss.ingest(rows, rank=K, seed=seed, exact=False, **options))
        residual = rows - factors.transform(rows) @ factors.B
        ratios.append(factors.spectral_bound / np.linalg.norm(residual, 2))
        assert factors.spectral_bound < 0.7 * factors.error
    assert np.sum(np.array(ratios) < 1) < 3 and max(ratios) < 1.5


@pytest.mark.parametrize("shape", [(300, 40), (700, 600)])
def test_the_spectral_bound_of_an_exact_sketch_is_the_next_singular_value(shape):
    rows = with_spectrum("power", *shape)
    expected = np.linalg.svd(rows, compute_uv=False)[K]
    assert expected <= finalize.qb(ss.ingest(rows), K).spectral_bound <= 1.002 * expected


def test_a_certificate_from_one_probe_fails_at_most_once_in_ten():
    # A residual of rank one is the worst case. Over 56 of 400 would come up 6 times in 1,000.
    rows = np.diag([9.0, 1.0])
    factors = finalize.qb(ss.ingest(rows), 1)
    bounds = np.array([factors.certify(rows, 1, seed=seed) for seed in range(400)])
    assert 20 < np.sum(bounds < 1) <= 56


@pytest.mark.parametrize("center", [False, True])
def test_a_certificate_reads_files_and_exposes_other_data(tmp_path, center):
    pq.write_table(pa.table({f"x{j}": c for j, c in enumerate(A.T)}), tmp_path / "a.parquet")
    factors = finalize.qb(ss.ingest(tmp_path, rank=K, exact=False), center=center)
    true = np.linalg.norm(A - factors.mean - factors.transform(A) @ factors.B, 2)
    bound = factors.certify(tmp_path, seed=0)
    assert true < bound < 30 * factors.error
    assert bound == pytest.approx(factors.certify(A, seed=0))
    assert factors.certify(A[:, ::-1], seed=0) > 2 * bound
    with pytest.raises(ss.DataError, match="no rows"):
        factors.certify(iter([]))
