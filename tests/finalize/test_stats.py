import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from streamsketch import SketchWarning, finalize
from tests.finalize.cases import sketch_of


def test_every_statistic_equals_numpys(case):
    A, table = case.A, finalize.stats(case.sketch)
    expected = {
        "count": len(A),
        "missing": 0,
        "mean": A.mean(axis=0),
        "std": A.std(axis=0, ddof=1),
        "min": A.min(axis=0),
        "max": A.max(axis=0),
        "norm": np.linalg.norm(A, axis=0),
    }
    assert table.column_names == ["column", *expected]
    assert tuple(table["column"].to_pylist()) == case.sketch.columns
    for name, values in expected.items():
        assert_allclose(table[name].to_numpy(), values, rtol=1e-12, atol=1e-14)


def test_gaps_are_counted_and_the_rest_describes_the_rows_held(exact):
    table = pa.table({"a": [1.0, None, 3.0, np.inf], "b": [10, 20, 30, 40]})
    with pytest.warns(SketchWarning):
        dropped = finalize.stats(sketch_of(table, exact=exact)).to_pydict()
    zeroed = finalize.stats(sketch_of(table, exact=exact, missing="zero")).to_pydict()
    assert dropped["missing"] == zeroed["missing"] == [2, 0]
    assert (dropped["count"], zeroed["count"]) == ([2, 2], [4, 4])
    assert_allclose([dropped["mean"], zeroed["mean"]], [[2, 20], [1, 25]])


def test_one_row_has_no_std_and_a_constant_has_none(exact):
    assert finalize.stats(sketch_of(np.ones(2), exact=exact))["std"].to_pylist() == [None, None]
    constant = sketch_of(np.full((1001, 2), 0.1), exact=exact)
    assert finalize.stats(constant)["std"].to_pylist() == [0.0, 0.0]
