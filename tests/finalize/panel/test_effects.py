"""Predictions add the absorbed effects, and results keep them in their files."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from tests.finalize.panel.cases import fit_of, panel


@pytest.fixture(scope="module")
def fit():
    return fit_of(panel(), absorb=["region", "year"], cluster="firm")


def test_predictions_are_those_of_a_fit_with_dummies(fit):
    frame = panel()
    X = pd.get_dummies(frame[["a", "b", "region", "year"]], columns=["region", "year"], dtype=float)
    np.testing.assert_allclose(fit.predict(frame), X @ np.linalg.lstsq(X, frame.y)[0], atol=1e-8)


def test_keys_match_across_types_and_unseen_ones_give_nan(fit):
    frame = panel()[:50]
    expected = fit.predict(frame)
    other = frame.astype({"region": "category", "year": str})
    other.loc[0, "year"], other.loc[1, "year"], expected[:2] = "never", None, np.nan
    np.testing.assert_array_equal(fit.predict(other), expected)


def test_levels_that_no_rows_connect_give_nan():
    frame = panel()
    frame.loc[frame.firm > 30, "year"] += 100
    fit = fit_of(frame, absorb=["firm", "year"])
    rows = pd.DataFrame({"a": 0.0, "b": 0.0, "firm": [0, 0, 40, 40], "year": [3, 103, 3, 103]})
    assert np.isnan(fit.predict(rows)).tolist() == [False, True, True, False]


def test_a_prediction_needs_the_keys(fit):
    with pytest.raises(ss.DataError, match="no column 'year'"):
        fit.predict(panel().drop(columns="year"))


def test_a_saved_fit_applies_to_files(fit, tmp_path):
    frame = panel(seed=1)
    frame.loc[3, "region"] = "new"
    frame.to_parquet(tmp_path / "rows.parquet")
    fit.save(tmp_path / "fit")
    loaded = ss.finalize.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    predicted = loaded.apply(tmp_path / "rows.parquet").read_all()["predicted_y"]
    assert predicted.null_count == 1
    np.testing.assert_allclose(predicted.to_numpy(), fit.predict(frame))


def test_effects_must_go_with_their_levels(fit):
    with pytest.raises(ValueError, match="do not go with their levels"):
        dataclasses.replace(fit._effects, values=fit._effects.values[::-1])


def test_dates_and_booleans_are_keys_of_a_saved_fit(tmp_path):
    frame = panel().eval("odd = firm % 2 == 1")
    dated = frame.assign(year=pd.to_datetime(frame.year, unit="D"))
    model = {"by": ["year", "odd"], "absorb": ["year", "odd"]}
    fit_of(dated, **model).save(tmp_path / "fit")
    expected = fit_of(frame, **model).predict(frame)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(ss.finalize.load(tmp_path / "fit").predict(dated), expected)
