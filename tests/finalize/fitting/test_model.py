"""What a `Regression` does for each kind of fit. The numbers here are statsmodels' own."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sketch.proxy import Proxy

GOLDEN = Path(__file__).parent / "golden"
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
# Made by arithmetic, so that they do not depend on NumPy's random streams.
WAVES = np.sin(np.outer(np.arange(1.0, 81), [0.7, 1.3, 2.9, 3.7]) ** 1.5)
X, Y = WAVES[:, :3], 1.0 * (WAVES[:, 0] + 2 * WAVES[:, 3] > 0)
ROWS = np.column_stack([X, Y])


def glm(family):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(80) % 20}}
    theirs = sm.GLM(Y, sm.add_constant(X, prepend=False), FAMILIES[family]).fit(**clusters)
    ours = finalize.Regression._of(
        "x3",
        ["x0", "x1", "x2"],
        theirs.params,
        theirs.bse,
        reader=Proxy.of(ss.ingest(ROWS)).reader([0, 1, 2]),
        has_intercept=True,
        dof=theirs.df_resid,
        test_dof=np.inf,
        r2=theirs.pseudo_rsquared("mcf"),
        residual_norm=np.linalg.norm(theirs.resid_response),
        n_rows=80,
        rank=3,
        family=family,
        errors="clustered",
        cluster="shop",
        n_clusters=20,
        deviance=theirs.deviance,
        null_deviance=theirs.null_deviance,
        log_likelihood=theirs.llf,
        n_iterations=4,
    )
    return ours, theirs


def elastic_net():
    return finalize.regression(ss.ingest(ROWS), 3, lasso=0.05, ridge=1, weights="frequency")


MAKERS = {"binomial": lambda: glm("binomial")[0], "elastic_net": elastic_net}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_its_link_and_z_tests(family):
    ours, theirs = glm(family)
    assert_allclose(ours.predict(X), theirs.fittedvalues)
    assert_allclose(ours.apply(ROWS).read_all()["predicted_x3"], theirs.fittedvalues)
    assert_allclose(ours.pvalues, theirs.pvalues[:-1])
    assert_allclose(ours.conf_int(), theirs.conf_int()[:-1])
    for part in "z value", "by shop (20 clusters)", f"Deviance: {theirs.deviance:.8g} on 76":
        assert part in ours.summary()


@pytest.mark.parametrize("name", MAKERS)
def test_files_pickles_and_golden_files_keep_the_kind_of_fit(name, tmp_path):
    (fit := MAKERS[name]()).save(tmp_path / "fit")
    files = tmp_path / "fit", GOLDEN / f"{name}.result"
    for opened in pickle.loads(pickle.dumps(fit)), *map(finalize.load, files):
        assert opened.summary() == fit.summary()
        assert_allclose(opened.predict(X), fit.predict(X))


def test_the_repr_names_only_the_fields_that_a_fit_uses():
    assert "lasso=0.05" in repr(elastic_net())
    assert "family" not in repr(elastic_net())
    assert "family='poisson'" in repr(glm("poisson")[0])


@pytest.fixture
def axes():
    return pytest.importorskip("matplotlib.figure").Figure().add_subplot()


def test_a_plot_draws_the_fits_own_intervals(axes):
    ours, theirs = glm("binomial")
    ss.plot.coefficients(ours, level=0.9, ax=axes)
    assert_allclose(np.array(axes.collections[0].get_segments())[..., 0], theirs.conf_int(0.1)[:-1])
    assert axes.get_xlabel() == "coefficient (log odds), with 90% clustered interval"


def test_a_plot_of_a_lasso_has_no_intervals_and_spends_no_room_on_zeros(axes):
    ss.plot.coefficients(elastic_net(), top=2, ax=axes)
    assert [label.get_text() for label in axes.get_yticklabels()] == ["x0"]
    assert not axes.collections
