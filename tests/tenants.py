"""Rows of several shops, and a check by pandas that groups hold just those rows."""

import numpy as np
import pyarrow as pa
from numpy.testing import assert_allclose

import streamsketch as ss


def sales(start, stop):
    """Each shop has its own level, so a row in the wrong group shows."""
    n = np.arange(start, stop)
    shop = n * n % 7
    names = [f"shop {number}" for number in shop]
    return pa.table({"x": 100 * shop + np.sin(n), "shop": names, "till": n % 3, "y": np.cos(n)})


def assert_grouped(groups, table, by, columns=("x", "y")):
    expected = dict(iter(table.to_pandas().groupby(by)))
    assert isinstance(groups, ss.Groups) and groups.columns == columns
    assert set(groups.keys()) == set(expected)
    for key, rows in expected.items():
        A, stats = rows[list(columns)].to_numpy(), ss.finalize.stats(groups[key])
        assert groups[key].n_rows == len(A)
        assert_allclose(stats["mean"], A.mean(axis=0), rtol=1e-9, atol=1e-12)
        assert_allclose(stats["norm"], np.linalg.norm(A, axis=0), rtol=1e-9)
