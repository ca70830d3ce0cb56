"""Rows that are known by their ids, so that a test can tell exactly which ones a sketch holds."""

import numpy as np
import pyarrow as pa

from streamsketch import finalize


def rows(start, stop, **more):
    ids = np.arange(start, stop)
    constants = {name: pa.repeat(value, len(ids)) for name, value in more.items()}
    return pa.table({"id": ids, "x": np.sin(ids), **constants})


def assert_holds(sketch, *spans):
    ids = np.concatenate([np.arange(*span) for span in spans])
    assert sketch.n_rows == len(ids)
    assert np.allclose([mean(sketch, "id"), mean(sketch, "x")], [ids.mean(), np.sin(ids).mean()])


def mean(sketch, name):
    return finalize.stats(sketch)["mean"][sketch.columns.index(name)].as_py()
