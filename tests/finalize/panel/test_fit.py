"""What a fit with fixed effects does with awkward data, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch._base.errors import collected_warnings
from streamsketch.finalize._panel import demeaning
from tests.finalize.panel.cases import assert_same, fit_of, panel

MODEL = {"absorb": ["firm", "year"], "cluster": "firm"}


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize(
    "formula", ["sin(firm)", "year / 7", "1e9 + firm / 3 - 1e3 * sqrt(year)", "0 * a + 0.1"]
)
def test_an_absorbed_feature_is_named_and_leaves_the_others_right(formula, cluster):
    frame, model = panel().eval(f"age = {formula}"), MODEL | {"cluster": cluster, "weight": "w"}
    with pytest.warns(ss.SketchWarning, match="absorb 'age'"):
        fit = fit_of(frame, ["a", "age", "b"], **model)
    assert (fit.coef[1], fit.rank) == (0, 2) and np.isnan([fit.stderr[1], fit.pvalues[1]]).all()
    assert_same(fit, fit_of(frame, **model), [0, 2])


def test_features_that_differ_by_an_effect_are_collinear():
    frame = panel().eval("c = b + sin(year)")
    with pytest.warns(ss.SketchWarning, match="given the fixed effects: 'b'.*'c'"):
        fit = fit_of(frame, "abc", **MODEL)
    plain = fit_of(frame, **MODEL)
    assert np.isnan(fit.stderr[1:]).all()
    assert (fit.coef[0], fit.stderr[0]) == pytest.approx((plain.coef[0], plain.stderr[0]))


@pytest.mark.parametrize("shift", ["1e9", "1e7 * firm", "1e7 * (firm - year)"])
def test_means_may_dwarf_the_spread(shift):
    frame = panel()
    moved = frame.eval(f"a = a + {shift}").eval(f"y = y - {shift}")
    assert_same(fit_of(moved, **MODEL), fit_of(frame, **MODEL), rtol=1e-6)


def test_frequency_weights_equal_repeated_rows_even_for_singletons():
    frame = panel(300)
    frame.loc[:1, ["firm", "w"]] = [[200, 1], [201, 3]]
    fit = fit_of(frame, weight="w", weights="frequency", **MODEL)
    repeated = fit_of(frame.loc[frame.index.repeat(frame.w)], **MODEL)
    assert_same(fit, repeated)
    assert (fit.total_frequency, fit.n_clusters) == (repeated.n_rows, repeated.n_clusters)


def test_a_group_without_weight_is_left_out():
    frame = panel()
    frame.loc[frame.firm == 4, "w"] = 0
    assert_same(*(fit_of(rows, weight="w", **MODEL) for rows in (frame, frame[frame.w > 0])))


def test_several_targets_are_each_fitted_as_alone():
    frame = panel().eval("z = y * a")
    both = fit_of(frame, target=["y", "z"], **MODEL)
    for at, target in enumerate("yz"):
        alone = fit_of(frame, target=target, **MODEL)
        assert_same(both, alone, at)
        np.testing.assert_allclose(both.predict(frame)[:, at], alone.predict(frame), atol=1e-8)


def test_clusters_without_an_intercept_equal_the_sandwich():
    frame = panel()
    fit, X = fit_of(frame, cluster="year", intercept=False), frame[["a", "b"]]
    coef = np.linalg.lstsq(X, frame.y)[0]
    scores = X.mul(frame.y - X @ coef, axis=0).groupby(frame.year).sum()
    moves = np.linalg.solve(X.T @ X, scores.T)
    np.testing.assert_allclose(fit.coef, coef)
    np.testing.assert_allclose(fit.stderr**2, (moves**2).sum(axis=1) * 25 / 24 * 1499 / 1498)


def test_merged_and_saved_groups_give_the_same_fit(tmp_path):
    frame, options = panel(), {"by": ["firm", "year"], "columns": ["a", "b", "y"]}
    halves = ss.ingest(frame[:700], **options), ss.ingest(frame[700:], **options)
    halves[0].merge(halves[1]).save(tmp_path / "groups")
    fit = ss.finalize.regression(ss.load(tmp_path / "groups"), "y", **MODEL)
    assert_same(fit, fit_of(frame, **MODEL))


def test_no_convergence_is_reported(monkeypatch):
    monkeypatch.setattr(demeaning, "_PLAIN_STEPS", 1)
    monkeypatch.setattr(demeaning, "_MOST_STEPS", 0)
    with pytest.warns(ss.SketchWarning, match="did not converge"):
        assert not fit_of(panel(), **MODEL).converged


def test_few_clusters_warn_and_one_is_refused():
    with pytest.warns(ss.SketchWarning, match="only 3 clusters of 'year'"):
        fit_of(panel().query("year < 3"), cluster="year")
    with pytest.raises(ss.SketchError, match="at least two clusters"):
        fit_of(panel().query("year == 3"), cluster="year")


def test_a_fit_through_every_row_has_no_errors():
    frame = pd.DataFrame({"k": [0, 0, 1, 1], "a": [0, 1, 0, 0], "b": [0, 0, 0, 2], "y": range(4)})
    with pytest.warns(ss.SketchWarning, match="Too few rows"):
        fit = fit_of(frame, by="k", absorb="k")
    assert fit.coef == pytest.approx([1, 0.5]) and np.isnan(fit.stderr).all()


@pytest.mark.parametrize(
    "model, message",
    [
        ({"absorb": "a"}, "absorb names 'a', but the groups are by"),
        ({"cluster": 0}, "cluster names 0"),
        ({"absorb": ["firm", "firm"]}, "more than once"),
        ({"cluster": ["firm", "year", "shift"]}, "one key or two"),
        ({"absorb": "firm", "ridge": 1.0}, "ridge"),
        ({"absorb": "firm", "lasso": 1.0}, "lasso"),
        ({"absorb": "row", "by": "row"}, "fit every row exactly"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(model, message):
    with pytest.raises(ss.SketchError, match=message):
        fit_of(panel(100).assign(row=range(100)), **model)


@pytest.mark.parametrize("missing", ["drop", "zero", "mean"])
def test_missing_values_and_keys_follow_the_rule_of_the_groups(missing):
    frame = panel()[["firm", "year", "a", "b", "y"]].astype({"firm": float})
    frame.loc[::9, "a"] = frame.loc[::13, "firm"] = np.nan
    with collected_warnings():  # Of dropped rows.
        groups = ss.ingest(frame, by=["firm", "year"], missing=missing)
    fills = {"firm": -1, "a": frame.a.mean() * (missing == "mean")}
    clean = frame.dropna() if missing == "drop" else frame.fillna(fills)
    fit = ss.finalize.regression(groups, "y", **MODEL)
    expected = fit_of(clean, by=["firm", "year"], **MODEL)
    assert_same(fit, expected)
    np.testing.assert_allclose(fit.predict(frame)[clean.index], expected.predict(clean), atol=1e-8)


def test_wide_groups_give_the_same_fit():
    frame = panel()
    others = pd.DataFrame(np.random.default_rng(0).random((len(frame), 70))).add_prefix("x")
    groups = ss.ingest(frame.drop(columns="region").join(others), by="firm")
    model = {"absorb": "firm", "cluster": "firm"}
    assert_same(ss.finalize.regression(groups, "y", ["a", "b"], **model), fit_of(frame, **model))
