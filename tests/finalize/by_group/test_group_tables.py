import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sketch.groups import pages


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(pages, "_PAGE_BYTES", 2**11)
    monkeypatch.setattr("streamsketch.finalize._by_group.table._PIECE_GROUPS", 5)


def shops(n_rows=600, mean=0.0):
    rng = np.random.default_rng(0)
    shop = rng.integers(0, 12, n_rows)
    X = rng.normal(size=(n_rows, 3)) * [1, 1e-3, 50]
    y = X @ [1, 500, 0.1] * shop + rng.normal(size=n_rows)
    frame = pd.DataFrame(X + mean, columns=["a", "b", "c"])
    return frame.assign(y=y + mean, shop=[f"s{each}" for each in shop], w=rng.random(n_rows))


def by_shop(table):
    return table.to_pandas().groupby("shop")


def test_statistics_equal_those_of_pandas():
    frame = shops().assign(day=np.arange(600) % 2 == 0)
    frame.loc[0, "shop"] = "alone"
    table = finalize.stats(ss.ingest(frame, by=["shop", "day"]))
    assert table.column_names == ["shop", "day", *finalize.stats(ss.ingest(np.eye(2))).column_names]
    long = frame.melt(["shop", "day"], var_name="column").groupby(["shop", "day", "column"])
    wanted = long["value"].agg(["count", "mean", "std", "min", "max"])
    found = table.to_pandas().set_index(["shop", "day", "column"])
    assert found.index.droplevel("column").is_monotonic_increasing
    found = found.sort_index()
    assert list(found.index) == list(wanted.index)
    assert_allclose(found[wanted.columns], wanted, rtol=1e-11)
    assert table["std"].null_count == 5


@pytest.mark.parametrize("missing", ["drop", "zero", "mean"])
@pytest.mark.parametrize("exact", [True, False])
def test_statistics_equal_those_of_each_sketch(missing, exact):
    frame = shops(mean=1e9)
    frame.loc[::7, "b"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        groups = ss.ingest(frame, by="shop", weight="w", missing=missing, exact=exact)
    for key, found in by_shop(finalize.stats(groups)):
        wanted = finalize.stats(groups[key]).to_pandas()
        assert list(found["column"]) == list(wanted["column"])
        assert_allclose(found.iloc[:, 2:], wanted.iloc[:, 1:], rtol=1e-9)


def test_coefficients_equal_those_of_statsmodels():
    frame = shops()
    table = finalize.coefficients(ss.ingest(frame, by="shop", weight="w"), "y", ["c", "a"])
    assert table.column_names == ["shop", "term", "coef", "stderr", "pvalue", "n_rows", "r2"]
    assert len(table) == 12 * 3
    for key, found in by_shop(table):
        own = frame[frame.shop == key]
        fit = sm.WLS(own.y, sm.add_constant(own[["c", "a"]]), own.w).fit()
        assert list(found.term) == ["(Intercept)", "c", "a"]
        assert_allclose(found.iloc[:, 2:5].T, [fit.params, fit.bse, fit.pvalues], rtol=1e-8)
        assert_allclose(found[["n_rows", "r2"]], [[len(own), fit.rsquared]] * 3)


@pytest.mark.parametrize(("mean", "intercept"), [(0, True), (0, False), (1e9, True)])
@pytest.mark.parametrize("ridge", [0, 2.5])
def test_coefficients_equal_those_of_each_sketch(mean, intercept, ridge):
    groups = ss.ingest(shops(mean=mean), by="shop", weight="w")
    options = {"intercept": intercept, "ridge": ridge}
    for key, found in by_shop(finalize.coefficients(groups, "y", **options)):
        fit = finalize.regression(groups[key], "y", **options)
        for name in ("coef", "stderr", "pvalue"):
            assert_allclose(found[name], fit.to_arrow()[name], rtol=1e-7)
        assert_allclose(found.r2, fit.r2)


def test_what_a_group_does_not_determine_is_null_with_one_warning():
    frame = shops()
    frame.loc[frame.shop == "s1", "a"] = 3.0
    frame.loc[frame.shop == "s2", "a"] = 0.0
    frame.loc[frame.shop == "s3", "c"] = 7 * frame.a
    frame.loc[frame.shop == "s4", "c"] = 7 * frame.a + 2
    frame.loc[frame.shop == "s5", "w"] = 0.0
    frame.loc[:6, "shop"], frame.loc[:6, "w"] = ["one"] + ["two"] * 2 + ["four"] * 4, 1.0
    groups = ss.ingest(frame, by="shop", weight="w")
    with pytest.warns(ss.SketchWarning, match="In 8 of 15 groups, such as shop=") as caught:
        table = finalize.coefficients(groups, "y")
    assert len(caught) == 1
    unknown = {"s1": [0, 1], "s2": [1], "s3": [1, 3], "s4": [0, 1, 3]}
    unknown |= {key: [0, 1, 2, 3] for key in ("s5", "one", "two")}
    for key, found in by_shop(table):
        is_known = found.coef.notna().to_numpy()
        assert list(np.flatnonzero(~is_known)) == unknown.get(key, [])
        if is_known.any():
            with warnings.catch_warnings(action="ignore"):
                fit = finalize.regression(groups[key], "y")
            assert_allclose(found.coef[is_known], fit.to_arrow()["coef"].filter(is_known))
            assert_allclose(found.stderr, fit.to_arrow()["stderr"])
            assert_allclose(found.r2, fit.r2)
    assert table["coef"].null_count == 20


def test_a_ridge_fits_groups_with_fewer_rows_than_features():
    frame = shops(40).assign(shop=np.arange(40) // 2, b=1.0)
    groups = ss.ingest(frame, by="shop")
    for key, found in by_shop(finalize.coefficients(groups, "y", ridge=3000.0)):
        fit = finalize.regression(groups[key], "y", ridge=3000.0).to_arrow()
        for name in ("coef", "stderr"):
            assert_allclose(found[name], fit[name], rtol=1e-6, atol=1e-12)


def test_a_key_keeps_its_name_when_a_result_has_it_too():
    groups = ss.ingest(shops().rename(columns={"shop": "term"}), by="term")
    assert finalize.coefficients(groups, "y").column_names[:2] == ["term", "term_"]


def test_bad_questions_are_refused():
    groups = ss.ingest(shops(), by="shop")
    with pytest.raises(ss.SketchError, match="one at a time"):
        finalize.coefficients(groups, ["y", "a"])
    with pytest.raises(ss.SketchError, match="Expected Groups, not Sketch"):
        finalize.coefficients(groups.total(), "y")
    with pytest.raises(ss.SketchError, match="empty"):
        finalize.stats(ss.Groups("shop"))
    with pytest.raises(ss.SketchError, match="no features"):
        finalize.coefficients(ss.ingest(pa.table({"k": [1], "y": [2.0]}), by="k"), "y")
