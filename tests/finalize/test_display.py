import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from tests.hostile import SHOWN, TABLE, Page

RESULTS = {
    "sketch": lambda sketch: sketch,
    "window": lambda sketch: ss.Window(1, 1).update(TABLE, time=0),
    "pca": finalize.pca,
    "qb": finalize.qb,
    "cx": lambda sketch: finalize.cx(sketch, 5),
    "cur": lambda sketch: finalize.cur(sketch, 4, 5),
    "regression": lambda sketch: finalize.regression(sketch, "y"),
    "leverage": finalize.leverage,
}


@pytest.mark.parametrize("name", RESULTS)
def test_html_shows_names_as_text(name):
    page = Page(RESULTS[name](ss.ingest(TABLE, sample_size=10, source="rows"))._repr_html_())
    assert page.is_inert and "table" in page.tags
    assert SHOWN[0] in page.text or SHOWN[3] in page.text
    assert name not in ("cx", "regression", "leverage") or SHOWN[2] in page.text


def test_tables_hold_the_results_fields():
    sketch = ss.ingest(TABLE)
    pca, qb, cx = finalize.pca(sketch, 2), finalize.qb(sketch, 2), finalize.cx(sketch, 2)
    assert_allclose(pca.to_arrow()["vector"].to_pylist(), pca.components)
    assert_allclose(pca.to_arrow()["explained_variance"], pca.explained_variance)
    assert_allclose(qb.to_arrow()["norm"], finalize.svd(sketch, 2).to_arrow()["singular_value"])
    assert tuple(cx.to_arrow()["column"].to_pylist()) == cx.columns


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("target", [4, [3, 4]])
def test_a_regression_has_a_row_for_each_target_and_term(target, intercept):
    fit = finalize.regression(ss.ingest(TABLE), target, [0, 1], intercept=intercept)
    rows = [row for row in fit.to_arrow().to_pylist() if row["target"] == "y"]
    assert [row["term"] for row in rows] == ["(Intercept)"] * intercept + TABLE.column_names[:2]
    assert_allclose([row["stderr"] for row in rows[-2:]], np.atleast_2d(fit.stderr)[-1])
    assert not intercept or rows[0]["coef"] == np.atleast_1d(fit.intercept)[-1]
