from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from tests import real_data


def totals(sketch):
    sums = ss.finalize.stats(sketch)["mean"].to_numpy() * sketch.n_rows
    return dict(zip(sketch.columns, sums.round(9).tolist(), strict=True))


def test_chunks_with_different_dictionaries_give_two_of_each_level():
    chunks = [pa.DictionaryArray.from_arrays([0, 0], names) for names in (["a", "b"], ["b", "a"])]
    table = pa.table({"c": pa.chunked_array(chunks)})
    assert totals(ss.ingest(table, categories=["c"])) == {"c=a": 2, "c=b": 2}


@pytest.mark.parametrize("intercept", [True, False])
def test_weighted_categorical_regression_on_the_flights_equals_statsmodels(intercept):
    formulas = pytest.importorskip("statsmodels.formula.api")
    names = ["arr_delay", "carrier", "origin", "dep_delay", "distance"]
    table = real_data.flights().select(names).drop_null()
    sketch = ss.ingest(table, categories=["carrier", "origin"], weight="distance")
    fit = ss.finalize.regression(sketch, "arr_delay", intercept=intercept)
    frame = table.to_pandas()
    formula = "arr_delay ~ carrier + origin + dep_delay" + ("" if intercept else " - 1")
    expected = formulas.wls(formula, frame, weights=frame.distance).fit()
    labels = expected.params.index.str.replace(r"\[(?:T\.)?(.*)\]", r"=\1", regex=True)
    assert list(fit.features) == list(labels[intercept:])
    np.testing.assert_allclose(fit.coef, expected.params.iloc[int(intercept) :], rtol=1e-8)
    np.testing.assert_allclose(fit.stderr, expected.bse.iloc[int(intercept) :], rtol=1e-8)
    np.testing.assert_allclose(fit.predict(table[:99]), expected.fittedvalues[:99], rtol=1e-8)
    if intercept:
        found = fit.intercept, fit.intercept_stderr
        np.testing.assert_allclose(found, [expected.params.iloc[0], expected.bse.iloc[0]], 1e-8)


@pytest.mark.parametrize(
    ("data", "key", "expected"),
    [
        (np.array([[10, 0.5], [2, 1], [10, 1]]), 0, {"x0=2": 1, "x0=10": 2, "x1": 2.5}),
        (pd.DataFrame({"y": [1, 2], "c": [7, 3]}), "c", {"y": 3, "c=3": 1, "c=7": 1}),
        (pa.table({"c": [True, False, True]}), "c", {"c=False": 1, "c=True": 2}),
        (pa.table({"c": [["a", "b"], [], ["a"]]}), "c", {"c=a": 2, "c=b": 1}),
        (pa.table({"s": [{"c": "b"}, {"c": "a"}]}), "s.c", {"s.c=a": 1, "s.c=b": 1}),
    ],
)
def test_levels_are_found_and_sorted_and_survive_saving(data, key, expected):
    sketch = ss.ingest(data, categories=[key])
    loaded = ss.Sketch.from_bytes(sketch.to_bytes())
    assert list(totals(loaded).items()) == list(expected.items())
    assert loaded.info() == sketch.info()


def test_levels_come_from_every_file_before_work_is_handed_out(tmp_path):
    for name in "ba":
        pq.write_table(pa.table({"c": [name] * 3, "x": [1, 2, 3]}), tmp_path / f"{name}.parquet")
    with ThreadPoolExecutor(2) as pool:
        sketch = ss.ingest(tmp_path, categories=["c"], executor=pool, passes=2)
    assert totals(sketch) == {"c=a": 3, "c=b": 3, "x": 12}


def test_dask_finds_levels_in_every_partition():
    frames = pytest.importorskip("dask.dataframe")
    frame = frames.from_pandas(pd.DataFrame({"c": list("bbba")}), npartitions=2)
    assert totals(ss.engines.dask.ingest(frame, categories=["c"])) == {"c=a": 1, "c=b": 3}


def test_levels_cannot_be_found_without_reading_ahead():
    with pytest.raises(ss.SketchError, match="Declare them"):
        ss.Sketch(categories=["c"])
    with pytest.raises(ss.SketchError, match="only once"):
        ss.ingest(pa.table({"c": ["a"]}).to_reader(), categories=["c"])
    with pytest.raises(ss.DataError, match="Did you mean 'city'"):
        ss.ingest(pa.table({"city": ["a"]}), categories=["cty"])


@pytest.mark.parametrize("count", [3, 50], ids=["dense", "sparse"])
@pytest.mark.parametrize("missing", ["drop", "zero", "mean", "error"])
def test_null_and_unseen_levels_follow_the_missing_rule_in_predict(count, missing):
    codes = np.arange(4 * count) % count
    table = pa.table({"c": codes, "y": 1.0 + codes})
    fit = ss.finalize.regression(ss.ingest(table, categories=["c"], missing=missing), "y")
    rows = pa.table({"c": [2, None, 99]})
    if missing == "error":
        with pytest.raises(ss.DataError, match=r"99.*row 2"):
            fit.predict(rows)
        return
    with pytest.warns(ss.SketchWarning, match="99, not among its levels"):
        predicted = fit.predict(rows)
    gap = {"drop": np.nan, "zero": 1, "mean": 1 + codes.mean()}[missing]
    np.testing.assert_allclose(predicted, [3, gap, gap])


@pytest.mark.parametrize("count", [2, 50])
def test_a_null_level_becomes_the_frequencies_under_mean(count):
    table = pa.table({"c": [0, 0, 0, 1, None]})
    found = totals(ss.ingest(table, categories={"c": range(count)}, missing="mean"))
    assert (found["c=0"], found["c=1"]) == (3.75, 1.25)


def test_sketches_merge_only_if_their_encodings_agree():
    def sketch(**options):
        return ss.Sketch(**options).update({"c": "a"})

    first = sketch(categories={"c": ["a", "b"]})
    assert totals(ss.merge([first, sketch(categories={"c": ["b", "a"]})])) == {"c=a": 2, "c=b": 0}
    lookalike = ss.Sketch().update({"c=a": 1, "c=b": 0})
    for other in (sketch(categories={"c": ["a", "z"]}), sketch(hashed={"c": 2}), lookalike):
        with pytest.raises(ss.MergeError, match="'c'"):
            first.merge(other)
