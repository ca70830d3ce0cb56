"""Files of known rows, and checks that a sketch holds just those."""

import io
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch as ss


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.01)


def until_counts(follower, **wanted):
    def has_them():
        follower.wait(0)  # Raises what stopped it.
        return wanted.items() <= follower.counts().items()

    until(has_them)


def rows(start, stop):
    x = np.arange(start, stop)
    return pa.table({"x": x, "y": np.sin(x)})


def parquet(start, stop, **how):
    sink = io.BytesIO()
    pq.write_table(rows(start, stop), sink, **how)
    return sink.getvalue()


def csv_lines(start, stop):
    return "".join(f"{x},{np.sin(x)}\n" for x in range(start, stop)).encode()


def json_lines(start, stop):
    return "".join(f'{{"x": {x}, "y": {np.sin(x)}}}\n' for x in range(start, stop)).encode()


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def assert_holds(sketch, start, stop):
    """A row that is lost beside one that is doubled would keep the count, but not the moments."""
    A = np.column_stack(rows(start, stop).columns)
    assert sketch.n_rows == len(A)
    np.testing.assert_allclose(ss.finalize.stats(sketch)["mean"], A.mean(0), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(ss.finalize.stats(sketch)["std"], A.std(0, ddof=1), rtol=1e-9)
