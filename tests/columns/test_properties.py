"""Random Arrow tables against the NumPy matrix of the Python values that they were built from."""

import decimal
import itertools

import numpy as np
import pyarrow as pa
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._base.errors import collected_warnings

NUMBERS = {
    pa.bool_(): st.booleans(),
    pa.int8(): st.integers(-128, 127),
    pa.uint16(): st.integers(0, 2**16 - 1),
    pa.int32(): st.integers(-999, 999),
    pa.int64(): st.integers(-999, 999),
    pa.uint64(): st.integers(0, 999),
    pa.float32(): st.integers(-999, 999).map(lambda x: x / 8) | st.just(np.nan),
    pa.float64(): st.integers(-999, 999).map(lambda x: x / 7) | st.sampled_from([np.nan, -np.inf]),
    pa.decimal128(7, 2): st.integers(-9999, 9999).map(lambda x: decimal.Decimal(x) / 100),
}
LISTS = {
    "list": lambda kind, _: pa.list_(kind),
    "large": lambda kind, _: pa.large_list(kind),
    "fixed": pa.list_,
}


@st.composite
def columns(draw, name, n_rows):
    """A chunked array, and the plain columns that it stands for."""
    kind = draw(st.sampled_from(list(NUMBERS)))
    shape = draw(st.sampled_from(["plain", "plain", "dictionary", "struct", *LISTS]))
    value = NUMBERS[kind] | st.none() if draw(st.booleans()) else NUMBERS[kind]
    cell, names, pick = value, [name], lambda cell, _: cell
    if shape in LISTS:
        size = draw(st.integers(1, 3))
        cell, kind = st.lists(value, min_size=size, max_size=size), LISTS[shape](kind, size)
        names, pick = [f"{name}[{at}]" for at in range(size)], lambda cell, at: cell[at]
    elif shape == "struct":
        cell, kind = st.fixed_dictionaries({"f": value}), pa.struct([("f", kind)])
        names, pick = [f"{name}.f"], lambda cell, _: cell["f"]
    # The first row tells a vector's length.
    rest = st.lists(st.one_of(cell, cell, st.none()), min_size=n_rows - 1, max_size=n_rows - 1)
    cells = [draw(cell), *draw(rest)]
    cuts = [0, *sorted(draw(st.lists(st.integers(0, n_rows), max_size=3))), n_rows]
    chunks = []
    for start, stop in itertools.pairwise(cuts):
        padding = [draw(cell | st.none())] * draw(st.sampled_from([0, 1, 7, 9]))
        chunk = pa.array(padding + cells[start:stop] + padding, kind)
        chunk = chunk.dictionary_encode() if shape == "dictionary" else chunk
        chunks.append(chunk.slice(len(padding), stop - start))
    plain = {n: [c if c is None else pick(c, at) for c in cells] for at, n in enumerate(names)}
    return pa.chunked_array(chunks), plain


@st.composite
def tables(draw):
    n_rows = draw(st.integers(1, 12))
    arrays, plain = {"text": ["x"] * n_rows, "row": np.arange(1.0, n_rows + 1)}, {}
    plain["row"] = arrays["row"]
    for name in "abcd"[: draw(st.integers(1, 4))]:
        arrays[name], more = draw(columns(name, n_rows))
        plain |= more
    order = draw(st.permutations(list(arrays)))
    numbers = {name: [np.nan if x is None else float(x) for x in xs] for name, xs in plain.items()}
    return pa.table(arrays).select(order), numbers


@settings(max_examples=150, derandomize=True, deadline=None, database=None,
          suppress_health_check=list(HealthCheck))  # fmt: skip
@given(tables(), st.sampled_from(["zero", "drop"]))
def test_any_schema_slices_chunks_and_nulls_give_the_plain_matrix(drawn, missing):
    table, numbers = drawn
    with collected_warnings() as warnings:
        sketch = ss.Sketch(20, missing=missing, keep_q=True).update(table)
    assert sorted(sketch.columns) == sorted(numbers)
    A = np.array([numbers[name] for name in sketch.columns]).T
    finite = np.isfinite(A)
    A = np.where(finite, A, 0) if missing == "zero" else A[finite.all(axis=1)]
    assert (sketch.n_rows, len(warnings)) == (len(A), len(A) < len(table))
    if len(A):
        factors = finalize.qb(sketch)
        assert_allclose(factors.Q @ factors.B, A, atol=1e-6)
