"""What every way of spreading the work must get right."""

import os
import signal
import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from tests import real_data

FLIGHT_COLUMNS = ["arr_delay", "dep_delay", "distance", "air_time", "hour"]


def flights():
    return real_data.flights().select([*FLIGHT_COLUMNS, "carrier"])


def check_flights(ingest):
    """`ingest()` gives the regression of one process and of LAPACK, with one warning."""
    with pytest.warns(ss.SketchWarning, match="Dropped 9,430 rows") as caught:
        sketch = ingest()
    assert sum(warning.category is ss.SketchWarning for warning in caught) == 1
    with pytest.warns(ss.SketchWarning):
        alone = finalize.regression(ss.ingest(flights()), "arr_delay")
    fit = finalize.regression(sketch, "arr_delay")
    assert (fit.n_rows, sketch.ignored_columns) == (327_346, ("carrier",))
    assert_allclose(fit.coef, alone.coef, rtol=1e-10)
    assert_allclose(fit.stderr, alone.stderr, rtol=1e-10)
    y, *X = (column.to_numpy() for column in flights().drop_null().columns[:-1])
    exact = np.linalg.lstsq(np.column_stack([*X, np.ones(len(y))]), y)[0]
    assert_allclose([*fit.coef, fit.intercept], exact, rtol=1e-8)


@cache
def _fashion_gram():
    A = real_data.fashion_mnist()
    mean = A.mean(axis=0)
    return sum(block.T @ block for block in (rows - mean for rows in np.split(A, 10)))


def check_fashion(sketch):
    """The limits are those that one process is held to."""
    gram, found = _fashion_gram(), finalize.pca(sketch)
    squares, V = np.linalg.eigvalsh(gram)[::-1], found.components.T
    assert sketch.n_rows == 70_000
    assert np.sqrt((np.trace(gram) - np.sum(V * (gram @ V))) / squares[20:].sum()) < 1.001
    assert_allclose(found.singular_values, np.sqrt(squares[:20]), rtol=0.02)


def check_same(sketch, other):
    assert (sketch.n_rows, sketch.columns) == (other.n_rows, other.columns)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This matrix is approximate")
        assert_allclose(finalize.covariance(sketch), finalize.covariance(other), atol=1e-9)


def mishap(marker, how):
    """A function that, the first time that any process calls it, raises or kills that process."""

    def strike():
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return
        if how == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        raise RuntimeError("a passing fault")

    return strike
