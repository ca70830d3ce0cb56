import doctest
import json
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import streamsketch as ss
from bench.groups.lstsq import planted
from streamsketch._solvers import lstsq as driver
from streamsketch._solvers.iterative import iteration
from streamsketch._solvers.iterative.tall import Tall
from tests import real_data

EPS = np.finfo(float).eps
# Sketched, short enough to be factored whole, square, and the same for wide.
SHAPES = [(5000, 40), (60, 40), (40, 40), (40, 60), (40, 5000), (1, 1), (5000, 1), (1, 5000)]


def assert_solves(fit, A, b, rtol=1e-11):
    x, _, rank, _ = np.linalg.lstsq(A, b)
    assert fit.x.shape == x.shape and fit.rank == rank
    assert norm(fit.x - x) <= rtol * norm(x)
    assert_allclose(fit.residual_norm, norm(A @ x - b, axis=0), atol=rtol * norm(b))


def backward_error(A, b, x):
    """Karlson and Waldén's estimate, relative to ‖A‖₂."""
    _, values, right = np.linalg.svd(A, full_matrices=False)
    residual = b - A @ x
    damped = np.hypot(values * norm(x), norm(residual))
    return norm(right @ (A.T @ residual) / damped) / values[0]


@pytest.mark.parametrize("residual", [0, 1e-12, 1e-6, 1])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_at_condition_1e10_it_is_as_accurate_as_lapack(residual, form):
    errors = []
    for seed in range(4):
        A, b, x = planted(5000, 50, 1e10, residual, seed)
        fit, theirs = ss.lstsq(form(A), b, seed=seed), scipy.linalg.lstsq(A, b)[0]
        errors.append([norm(fit.x - x), norm(theirs - x)])
        assert fit.rank == 50
        assert norm(A @ fit.x - b) <= norm(A @ theirs - b) + 2 * EPS * (norm(theirs) + norm(b))
        assert backward_error(A, b, fit.x) < 4 * EPS
    # Either error is a few random roundings, so one problem alone can favour either side.
    ours, theirs = norm(errors, axis=0)
    assert ours < 10 * theirs


@pytest.mark.parametrize("width", [60, 5000])
@pytest.mark.parametrize("condition", [1e10, 1e13])
def test_an_ill_conditioned_wide_problem_is_solved_to_rounding(rng, width, condition):
    A = planted(width, 25, condition, 0)[0].T
    for b in (rng.standard_normal(25), A @ rng.standard_normal(width)):
        x, theirs = ss.lstsq(A, b).x, scipy.linalg.lstsq(A, b)[0]
        assert norm(A @ x - b) < 4 * EPS * norm(x)
        assert norm(x - theirs) < 10 * EPS * condition * norm(theirs)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sides", [(), (1,), (3,)])
def test_any_shape_gets_lapacks_answer(rng, shape, sides):
    A, b = rng.standard_normal(shape), rng.standard_normal((shape[0], *sides))
    kept = A.copy(), b.copy()
    assert_solves(ss.lstsq(A, b), A, b)
    assert_array_equal(A, kept[0])
    assert_array_equal(b, kept[1])


@pytest.mark.parametrize("shape", SHAPES[:5])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_rank_deficient_problems_get_the_least_norm(rng, shape, form):
    A = rng.standard_normal((shape[0], 12)) @ rng.standard_normal((12, shape[1]))
    A[:, 3] = A[7] = 0
    A[:, 5] *= 100
    b = rng.standard_normal((shape[0], 2))
    assert_solves(ss.lstsq(form(A), b), A, b)


@pytest.mark.parametrize("shape", SHAPES)
def test_zeros_give_zero(rng, shape):
    b = rng.standard_normal(shape[0])
    assert_solves(ss.lstsq(np.zeros(shape), b), np.zeros(shape), b)
    assert_solves(ss.lstsq(sparse.csr_array(shape), b), np.zeros(shape), b)
    fit = ss.lstsq(rng.standard_normal(shape), np.column_stack([0 * b, b]))
    assert not fit.x[:, 0].any() and fit.x[:, 1].all() and fit.residual_norm[0] == 0


@pytest.mark.parametrize("n_rows", [50, 5000])
def test_the_units_of_columns_and_of_b_do_not_matter(rng, n_rows):
    A, b = rng.standard_normal((n_rows, 9)), rng.standard_normal(n_rows)
    units, sizes = np.geomspace(1e-200, 1e200, 9), np.array([1e-90, 1e90])
    fit = ss.lstsq(A * units, np.outer(b, sizes))
    assert_allclose(fit.x * units[:, None], np.outer(np.linalg.lstsq(A, b)[0], sizes), rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_wide_problem_may_have_any_unit(rng, unit):
    A, b = rng.standard_normal((9, 5000)), rng.standard_normal(9)
    assert_allclose(ss.lstsq(A * unit, b).x * unit, np.linalg.lstsq(A, b)[0], atol=1e-16)


@pytest.mark.parametrize("n_rows", [50, 5000])
def test_collinear_columns_in_wild_units_share_by_least_norm(rng, n_rows):
    base, b = rng.standard_normal((n_rows, 4)), rng.standard_normal(n_rows)
    groups = [np.array(each) for each in ([1e-14], [1e9, 2e9], [1e-9, 3e-9], [1e-3, 1, 2])]
    A = np.hstack([np.outer(column, units) for column, units in zip(base.T, groups, strict=True)])
    shared = zip(np.linalg.lstsq(base, b)[0], groups, strict=True)
    fit = ss.lstsq(A, b)
    assert fit.rank == 4
    assert_allclose(fit.x, np.hstack([x * units / (units @ units) for x, units in shared]), 1e-9)


def test_rows_that_alone_carry_a_direction_are_found(rng):
    A, b = np.eye(6000, 200), rng.standard_normal(6000)
    assert_allclose(ss.lstsq(A, b).x, b[:200], atol=1e-14)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("ridge", [1e-3, 50, 1e12])
def test_ridge_equals_the_closed_form(rng, shape, ridge):
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    A[:, 0] = A[:, -1]
    U, values, right = np.linalg.svd(A, full_matrices=False)
    x = right.T @ (values / (values**2 + ridge) * (U.T @ b))
    fit = ss.lstsq(A, b, ridge=ridge)
    assert norm(fit.x - x) < 1e-8 * norm(x)
    assert fit.residual_norm == pytest.approx(norm(A @ x - b), abs=1e-11)


def test_a_large_ill_conditioned_sketch_is_folded_and_takes_a_ridge():
    A, b, _ = planted(40_000, 40, 1e10, 1e-12)
    sides = np.outer(b, np.arange(1, 9))
    stacked = np.vstack([A, 1e-8 * np.eye(40)]), np.append(b, np.zeros(40))
    fit = ss.lstsq(A, sides, ridge=1e-16)
    assert norm(fit.x[:, 0] - np.linalg.lstsq(*stacked)[0]) < 1e-7


def _table(A):
    return pa.table({f"c{j}": column for j, column in enumerate(A.T)})


FORMS = {
    "float32": lambda A: A.astype(np.float32),
    "float16": lambda A: A.astype(np.float16),
    "uint8 columns": lambda A: np.asfortranarray(A, np.uint8),
    "big-endian": lambda A: A.astype(">f8"),
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "reversed": lambda A: A[::-1].copy()[::-1],
    "lists": np.ndarray.tolist,
    "coo": lambda A: sparse.coo_matrix(A.astype(int)),
    "arrow": _table,
    "arrow chunks": lambda A: pa.Table.from_batches(_table(A).to_batches(len(A) // 7)),
    "pandas": pd.DataFrame,
    "mixed pandas": lambda A: pd.DataFrame(A).astype({0: np.uint8, 1: np.float32}),
    "polars": lambda A: pl.from_arrow(_table(A)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(5000, 35), (15, 35)])
def test_every_form_of_a_gives_the_same_answer(rng, form, shape):
    A, b = rng.integers(0, 100, shape).astype(float), rng.standard_normal(shape[0])
    assert_solves(ss.lstsq(FORMS[form](A), b), A, b)


def test_every_form_of_b_gives_the_same_answer(rng):
    A, b = rng.standard_normal((30, 3)), rng.integers(0, 9, (30, 2))
    for form in (list, pa.array, pd.Series, pl.Series, lambda b: pa.chunked_array([b[:9], b[9:]])):
        assert_solves(ss.lstsq(A, form(b[:, 0])), A, b[:, 0])
    for form in (np.ndarray.tolist, _table, pd.DataFrame, sparse.csr_array):
        assert_solves(ss.lstsq(A, form(b)), A, b)


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "F"), (">f8", "C")])
def test_a_memory_map_is_not_copied(tmp_path, rng, dtype, order):
    A = rng.standard_normal((120_000, 64), np.float32).astype(dtype, order)
    np.save(tmp_path / "A.npy", A)
    mapped, x = np.load(tmp_path / "A.npy", mmap_mode="r"), rng.standard_normal(64)
    b = A @ x
    ss.lstsq(mapped[:5000], b[:5000])  # Compiling takes memory too.
    tracemalloc.start()
    fit = ss.lstsq(mapped, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(fit.x, x, atol=1e-13)
    assert peak < 0.6 * 8 * A.size


@pytest.mark.parametrize("shape", [(5000, 40), (40, 5000)])
def test_tol_saves_steps_and_is_met(rng, shape):
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    full, rough = ss.lstsq(A, b), ss.lstsq(A, b, tol=1e-5)
    assert 0 < norm(A @ (rough.x - full.x)) < 1e-5 * norm(b)
    assert rough.iterations < full.iterations / 2


def test_a_seed_repeats_and_the_result_is_plain_data(rng):
    A, b = rng.standard_normal((5000, 4)), rng.standard_normal(5000)
    first, again, other = (ss.lstsq(A, b, seed=seed, tol=0.1).to_dict() for seed in (1, 1, 2))
    assert json.loads(json.dumps(first)) == again != other
    assert list(first) == ["x", "residual_norm", "iterations", "rank"]


@pytest.mark.parametrize("name", real_data.NIST_NAMES)
def test_nists_certified_coefficients(name):
    problem = real_data.nist(name)
    A = problem.features
    A = np.column_stack([np.ones(len(A)), A]) if problem.intercept else A
    digits = {"Filip": 6, "Wampler4": 7, "Wampler5": 5}.get(name, 9)
    assert_allclose(ss.lstsq(A, problem.target).x, problem.estimates, rtol=10.0**-digits)


@pytest.mark.parametrize("shape", SHAPES[:5])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_gap_is_located(rng, shape, bad):
    A, b = rng.standard_normal(shape), np.ones(shape[0])
    with pytest.raises(ss.DataError, match="b is null, NaN or infinite in row 4"):
        ss.lstsq(A, np.where(np.arange(len(b)) == 4, bad, b))
    A[17, 3] = bad
    for form in (np.asarray, sparse.csr_array):
        with pytest.raises(ss.DataError, match="A is null, NaN or infinite in row 17, column 3"):
            ss.lstsq(form(A), b)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones(4)}, "A has 3 rows, but b has 4"),
        ({"b": np.ones((3, 1, 1))}, "b cannot be read.*2-D"),
        ({"b": ["a", "b", "c"]}, "b cannot be read.*real numbers"),
        ({"b": [1, None, 2]}, "b "),
        ({"b": []}, "b has no rows"),
        ({"b": 1.0}, "b cannot be read"),
        ({"b": np.ones((3, 0))}, "b has no usable column"),
        ({"A": np.ones(3)}, "A must be 2-D"),
        ({"A": np.ones((3, 0))}, "at least one row and one column"),
        ({"A": np.eye(3) * 1j}, "real numbers"),
        ({"A": sparse.eye_array(3) * 1j}, "real numbers"),
        ({"A": pa.table({"u": [1, None, 3]})}, "row 1, column 'u'"),
        ({"A": pa.table({"u": [1, 2, 3], "name": list("abc")})}, "no numbers: 'name'"),
        ({"A": np.eye(3) * 1e-200, "b": np.full(3, 1e200)}, "too large for float64"),
        ({"A": sparse.eye_array(10**6), "b": np.ones(10**6)}, "limit on this machine.*lsmr"),
        *(({"ridge": value}, "ridge must be") for value in (-1, np.nan, np.inf, "1", True)),
        *(({"tol": value}, "tol must be") for value in (0, 1, np.nan, "small")),
        *(({"seed": value}, "seed must be") for value in (-1, 0.5, None)),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.lstsq(**{"A": np.eye(3), "b": np.ones(3)} | change)


@pytest.mark.parametrize("shape", [(5000, 40), (40, 5000)])
def test_failure_to_converge_is_an_error(monkeypatch, rng, shape):
    monkeypatch.setattr(iteration, "MOST_STEPS", 3)
    with pytest.raises(ss.SketchError, match="did not converge in 3 steps"):
        ss.lstsq(rng.standard_normal(shape), np.ones(shape[0]))


def test_a_sketch_that_loses_a_direction_is_an_error(monkeypatch, rng):
    sound = Tall.sketch

    def unlucky(*arguments):
        sketch, sketched = sound(*arguments)
        sketch[:, 0] = sketch[:, 1]
        return sketch, sketched

    monkeypatch.setattr(Tall, "sketch", unlucky)
    with pytest.raises(ss.SketchError, match="lost a direction"):
        ss.lstsq(rng.standard_normal((5000, 4)), np.ones(5000))


def test_the_docstrings_example_runs():
    assert doctest.testmod(driver) == (0, 3)
