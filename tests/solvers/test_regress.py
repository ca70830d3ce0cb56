"""The answers of `regress`, against statsmodels and scikit-learn."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch import regress
from tests import real_data
from tests.solvers.glm_data import (
    FAMILIES,
    FEATURES,
    assert_agrees,
    assert_same,
    matrix,
    reference,
    simulated,
)

ERRORS = ({}, {"errors": "robust"}, {"cluster": "g"})
every_family = pytest.mark.parametrize("family", FAMILIES)
every_error = pytest.mark.parametrize("errors", ERRORS, ids=("classical", "robust", "clustered"))


def expected_of(table, family, errors, X=None, **more):
    groups = table["g"] if "cluster" in errors else None
    X = matrix(table) if X is None else X
    return reference(X, table["y"], family, errors.get("errors"), groups, **more)


@every_family
@every_error
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_it_agrees_with_statsmodels(family, errors, weight, intercept):
    table = simulated(family, 301)
    fit = regress(table, "y", FEATURES, family=family, weight=weight, intercept=intercept, **errors)
    weights = table["w"].to_numpy() if weight else None
    assert_agrees(fit, expected_of(table, family, errors, weights=weights, intercept=intercept))


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_the_likelihood_and_predictions_agree_with_statsmodels(family, tmp_path):
    table = simulated(family)
    fit, expected = regress(table, "y", FEATURES, family=family), expected_of(table, family, {})
    found = fit.deviance, fit.null_deviance, fit.log_likelihood, fit.r2
    wanted = (
        expected.deviance,
        expected.null_deviance,
        expected.llf,
        expected.pseudo_rsquared("mcf"),
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-8)
    np.testing.assert_allclose(fit.pvalues[2], expected.pvalues[3], rtol=1e-3)
    fit.save(tmp_path / "fit")
    loaded = ss.finalize.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(table), expected.fittedvalues, rtol=1e-7)
    assert loaded.summary() == fit.summary()


def test_robust_least_squares_has_the_fit_of_the_classical():
    table = simulated("gaussian")
    robust, plain = (regress(table, "y", FEATURES, errors=e) for e in ("robust", "classical"))
    found, wanted = ((f.r2, f.residual_norm, f._sigma[0]) for f in (robust, plain))
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


def test_shares_with_their_trials_are_the_trials_one_by_one():
    x, trials, wins = np.arange(5.0), np.array([9, 7, 8, 12, 5]), np.array([0, 2, 3, 9, 4])
    shares = pa.table({"x": x, "y": wins / trials, "n": trials})
    fit = regress(shares, "y", family="binomial", weight="n")
    y = np.concatenate([np.arange(n) < k for n, k in zip(trials, wins, strict=True)])
    assert_agrees(fit, reference(x.repeat(trials), y, "binomial"))
    assert fit.deviance == pytest.approx(
        reference(x, wins / trials, "binomial", weights=trials).deviance
    )


@every_family
@every_error
def test_frequency_weights_are_repeated_rows(family, errors):
    table = simulated(family, 200)
    counts = table["w"].to_numpy() * (table["g"].to_numpy() > 0)
    table = table.set_column(4, "w", pa.array(counts))
    fit = regress(table, "y", FEATURES, family=family, weight="w", weights="frequency", **errors)
    assert_agrees(fit, expected_of(table.take(np.arange(200).repeat(counts)), family, errors))


@every_family
def test_a_ridge_is_scikit_learns(family):
    models, table = pytest.importorskip("sklearn.linear_model"), simulated(family)
    newton = {"solver": "newton-cholesky", "tol": 1e-12}
    peer = {
        "gaussian": models.Ridge(alpha=50),
        "binomial": models.LogisticRegression(C=1 / 50, **newton),
        "poisson": models.PoissonRegressor(alpha=50 / len(table), **newton),
    }[family].fit(matrix(table), table["y"].to_numpy())
    fit = regress(table, "y", FEATURES, family=family, ridge=50, errors="robust")
    np.testing.assert_allclose(fit.coef, peer.coef_.ravel(), rtol=1e-7)
    X = np.column_stack([matrix(table), np.ones(len(table))])
    mean = fit.predict(table)
    variance = {"gaussian": mean**0, "binomial": mean * (1 - mean), "poisson": mean}[family]
    bread = np.linalg.inv(X.T * variance @ X + np.diag([50, 50, 50, 0]))
    scores = X * (table["y"].to_numpy() - mean)[:, None] @ bread
    factor = np.sqrt(len(X) / fit._dof) if family == "gaussian" else 1
    np.testing.assert_allclose(fit.stderr, factor * np.linalg.norm(scores, axis=0)[:3], rtol=1e-5)


@every_family
@every_error
def test_large_means_wild_units_and_close_features_cost_no_digits(family, errors):
    table = simulated(family)
    a, b, c = np.round(matrix(table) * 1024).T / 1024
    close = b + c * 2.0**-22
    hard = pa.table(
        {"a": a + 2.0**36, "b": b * 2.0**-70, "c": close, "y": table["y"], "g": table["g"]}
    )
    fit = regress(hard, "y", FEATURES, family=family, **errors)
    expected = expected_of(table, family, errors, np.column_stack([a, b, c]))
    np.testing.assert_allclose(fit.coef[[0, 2]], expected.params[[1, 3]] * [1, 2**22], rtol=1e-6)
    np.testing.assert_allclose(fit.stderr[[0, 2]], expected.bse[[1, 3]] * [1, 2**22], rtol=1e-4)


@every_family
def test_collinear_features_are_named_and_leave_the_others_right(family):
    table = simulated(family)
    table = table.append_column("twin", table["c"]).append_column("one", pa.array([1] * len(table)))
    with pytest.warns(ss.SketchWarning, match="Collinear or constant: 'c', 'twin', 'one'"):
        fit = regress(table, "y", [*FEATURES, "twin", "one"], family=family, cluster="g")
    expected = expected_of(table, family, {"cluster": "g"})
    np.testing.assert_allclose(fit.coef[:4], expected.params[[1, 2, 3, 3]] / [1, 1, 2, 2])
    np.testing.assert_allclose(fit.stderr, [*expected.bse[1:3], *[np.nan] * 3], rtol=1e-5)


@every_family
@every_error
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=("dense", "sparse"))
def test_a_random_preconditioner_still_gives_the_exact_fit(family, errors, form):
    table, random = simulated(family, 3000), np.random.default_rng(1)
    noise = random.standard_normal((3000, 20)) * (random.random((3000, 20)) < 0.1)
    X = np.column_stack([matrix(table), noise * np.geomspace(1e-2, 1e2, 20)])
    data = form(np.column_stack([X, matrix(table, ["y", "g"])]))
    how = {"cluster": -1} if "cluster" in errors else errors | {"exclude": [-1]}
    fit = regress(data, "x23", family=family, exact=False, embedding_size=128, **how)
    assert fit.exact
    assert_agrees(fit, expected_of(table, family, errors, X))


@pytest.mark.slow
def test_very_wide_data_converges_by_default():
    random = np.random.default_rng(0)
    X = sparse.random_array((6000, 1030), density=0.03, rng=random, format="csr")
    y = random.poisson(np.exp(1 + X @ random.normal(0, 0.2, 1030)))
    fit = regress(sparse.hstack([X, y[:, None]]), -1, family="poisson")
    U, mean = np.column_stack([X.toarray(), np.ones(6000)]), fit.predict(X)
    covariance = np.linalg.inv(U.T * mean @ U)
    assert np.abs(covariance @ ((y - mean) @ U)).max() < 1e-8
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance))[:-1], rtol=1e-5)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_first_rows_spare_passes_and_do_no_harm_when_sorted(is_sorted):
    table = simulated("binomial", 140_000)
    table = table.sort_by("y") if is_sorted else table
    fit = regress(table, "y", FEATURES, family="binomial")
    X = np.column_stack([matrix(table), np.ones(len(table))])
    assert np.abs((table["y"].to_numpy() - fit.predict(table)) @ X).max() < 1e-4
    assert is_sorted or fit.n_iterations <= 3


def test_a_step_that_overshoots_is_halved():
    x = np.append(np.random.default_rng(0).standard_normal(2000), [30.0, 29.0])
    y = np.random.default_rng(1).poisson(np.exp(0.6 * x))
    fit = regress(pa.table({"x": x, "y": y}), "y", family="poisson")
    assert_agrees(fit, reference(x, y, "poisson"))


def test_one_extreme_value_is_not_separation():
    table = simulated("binomial")
    extreme = pa.table({"a": [1e7], "y": [True]})
    both = pa.concat_tables([table.select(["a", "y"]), extreme])
    assert_same(regress(both, "y", family="binomial"), regress(table, "y", "a", family="binomial"))


@pytest.mark.parametrize(
    ("family", "target"), [("gaussian", "arr_delay"), ("binomial", "late"), ("poisson", "air_time")]
)
def test_flights_clustered_by_aircraft(family, target):
    table = real_data.flights().take(np.arange(0, 336_776, 16))
    frame = table.to_pandas().dropna(subset=["arr_delay", "tailnum"])
    frame["late"] = frame.arr_delay > 15
    features = ["distance", "hour", "origin"]
    fit = regress(frame, target, features, family=family, cluster="tailnum", categories=["origin"])
    X = np.column_stack([frame.distance, frame.hour, frame.origin == "JFK", frame.origin == "LGA"])
    assert_agrees(fit, reference(X, frame[target], family, groups=frame.tailnum))
    assert fit.n_clusters == frame.tailnum.nunique()
