"""The Apache Parquet project's test files, from many writers, where a copy is at hand."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import types

import streamsketch as ss
from streamsketch import finalize

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "parquet-testing"


def is_number(kind):
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def numbers_in(name, kind, values):
    """Each column of numbers that `values` hold, as a list with None for a gap."""
    if is_number(kind):
        yield name, values
    elif types.is_struct(kind):
        for field in kind:
            inner = [value and value.get(field.name) for value in values]
            yield from numbers_in(f"{name}.{field.name}", field.type, inner)
    elif types.is_list(kind) and is_number(kind.value_type):
        lengths = {len(value) for value in values if value is not None}
        for at in range(lengths.pop() if len(lengths) == 1 else 0):
            yield f"{name}[{at}]", [value and value[at] for value in values]


def expected_means(table):
    means = {}
    for field, column in zip(table.schema, table.columns, strict=True):
        if is_number(field.type) or types.is_nested(field.type):
            try:
                values = column.to_pylist()
            except (OverflowError, ValueError):  # Times that Python cannot hold.
                values = column.cast(without_times(field.type)).to_pylist()
            for name, numbers in numbers_in(field.name, field.type, values):
                filled = np.nan_to_num([float(x or 0) for x in numbers], posinf=0, neginf=0)
                means[name] = filled.mean(), np.abs(filled).max()
    return means


def without_times(kind):
    if not types.is_struct(kind):
        return kind
    kept = (field for field in kind if not types.is_temporal(field.type))
    return pa.struct([(field.name, without_times(field.type)) for field in kept])


@pytest.mark.skipif(not FOLDER.is_dir(), reason="needs a copy of apache/parquet-testing")
@pytest.mark.filterwarnings("ignore:Left out for being text")
@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.parquet")))
def test_means_equal_pyarrows_or_the_error_says_there_is_nothing_to_use(name):
    try:
        table = pq.ParquetFile(FOLDER / name).read()
    except (OSError, pa.ArrowException):
        pytest.skip("pyarrow cannot read it")
    expected = expected_means(table) if len(table) else {}
    try:
        stats = finalize.stats(ss.ingest(FOLDER / name, missing="zero")).to_pydict()
    except ss.SketchError as error:
        assert not expected
        assert ("no usable column" if len(table) else "is empty") in str(error)
        return
    found = dict(zip(stats["column"], stats["mean"], strict=True))
    assert found.keys() == expected.keys()
    for column, (mean, scale) in expected.items():
        assert found[column] == pytest.approx(mean, abs=1e-6 * scale), column
