"""`check_part`: the laws that every part must keep, ours included."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.config.registry import is_built_in
from streamsketch._base.errors import SketchError
from streamsketch._base.types import Array
from streamsketch._columns.layout import Layout, array_names
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._linalg.sparse import Sparse
from streamsketch.parts._block import Context
from streamsketch.parts._custom import summarize
from streamsketch.parts._part import Part, check_definition, checked
from streamsketch.parts._spec import SketchSizes, SketchSpec
from streamsketch.parts._summary import Summary

_LEAST_ROWS = 8


def check_part(kind: type[Part], data: Any = None, *, rtol: float = 1e-9) -> None:
    """Raise `AssertionError`, naming the law, unless the part keeps all of these laws.

    - "fields": it holds numbers, in the shapes that it declares.
    - "repeat": the same rows give the same summary.
    - "merge": blocks of any sizes, merged in any order, give the summary of all their rows.
    - "decay": it is the same as multiplying the weights of the rows.
    - "immutable": merging and decaying change neither of their inputs.
    - "columns": reordering the columns gives the summary of the reordered rows.
    - "sparse": sparse rows give the same summary as dense ones.
    - "save": its fields are its whole state.

    Parameters
    ----------
    kind
        The part's class, which need not be registered.
    data
        A 2-D array of at least 8 rows, if the part needs particular values. By default the rows
        are random, of both signs, with some zeros, and with some NaN if it `takes_nan`.
    rtol
        The difference allowed between two arrays, as a share of their largest entry.
    """
    with _law(kind, "fields"):
        check_definition(kind)
    rng = np.random.default_rng(0)
    if data is None:
        data = rng.normal(np.arange(5), np.arange(1, 6), (120, 5)) * (rng.random((120, 5)) < 0.8)
        data[rng.random(data.shape) < 0.05 * kind.takes_nan] = np.nan
    if (data := np.array(data, np.float64)).ndim != 2 or len(data) < _LEAST_ROWS:
        raise SketchError(f"data must be a 2-D array of at least {_LEAST_ROWS} rows.")
    for weights in (None, rng.uniform(0.5, 3, len(data))):
        _check_laws(kind, Rows(Dense.of(data), RowIds.run("rows", 0, len(data)), weights), rtol)


def _check_laws(kind: type[Part], rows: Rows, rtol: float) -> None:
    n_rows, width = rows.values.shape
    spec = _spec_of(array_names(width))

    def of(rows: Rows, spec: SketchSpec = spec) -> Summary:
        return summarize(kind, rows, spec, 1)

    def invariants(summary: Summary, spec: SketchSpec = spec) -> dict[str, Any]:
        if not is_built_in(kind):  # Ours also hold row ids and tables.
            checked(copy.deepcopy(summary[kind.name]), kind, width)
        return copy.deepcopy(summary[kind.name].invariants(Context(spec, 1, summary)))

    def expect(found: Summary, wanted: dict[str, Any], what: str, spec: SketchSpec = spec) -> None:
        for key, value in invariants(found, spec).items():
            if not _agree(np.asarray(value), np.asarray(wanted[key]), rtol):
                raise AssertionError(f"{key} differs when {what}")

    with _law(kind, "fields"):
        whole = invariants(of(rows))
        for key, value in whole.items():
            # NaN agrees with NaN, so it would keep every law.
            if np.size(value) and np.isnan(value).all():
                raise AssertionError(f"{key} is all NaN. Pass data that suits the part")
    with _law(kind, "repeat"):
        expect(of(rows), whole, "from_block is called again")
    edges = [0, 1, n_rows // 4, n_rows // 2, n_rows]
    with _law(kind, "merge"):
        a, b, c, d = blocks = [of(rows.slice(*edges[i : i + 2])) for i in range(4)]
        before = list(map(invariants, blocks))
        a.merge(b, spec, 1)
    with _law(kind, "decay"):
        c.decay(0.25, spec)
    with _law(kind, "immutable"):
        for block, values in zip(blocks, before, strict=True):
            expect(block, values, "the part has been an input of merge or decay")
    with _law(kind, "merge"):
        in_order = a.merge(b, spec, 1).merge(c, spec, 1).merge(d, spec, 1)
        expect(in_order, whole, "the rows come in several blocks")
        in_pairs = d.merge(b, spec, 1).merge(c.merge(a, spec, 1), spec, 1)
        expect(in_pairs, whole, "blocks are merged in another order")
    with _law(kind, "decay"):
        lighter = replace(rows, weights=0.3 * rows.all_weights())
        expect(of(rows).decay(0.3, spec), invariants(of(lighter)), "the weights are scaled instead")
    with _law(kind, "columns"):
        order = np.roll(np.arange(width), 2)
        moved = _spec_of(tuple(spec.layout.columns[i] for i in order))
        wanted = invariants(of(rows.reorder(order), moved), moved)
        expect(of(rows).reorder(order), wanted, "the columns come in another order", moved)
    with _law(kind, "sparse"):
        expect(of(replace(rows, values=Sparse.of(rows.values))), whole, "the rows are sparse")
    with _law(kind, "save"):
        first = of(rows.slice(0, edges[3]))
        first[kind.name] = kind._restored(copy.deepcopy(first[kind.name]._saved()))
        expect(first.merge(d, spec, 1), whole, "the part is rebuilt from its fields")


def _spec_of(columns: tuple[str, ...]) -> SketchSpec:
    options = Options(sample_size=10, sample_by="norm", entry_size=10)
    sizes = SketchSizes(1, False, range_size=-(-len(columns) // 2), embedding_size=16, short_rows=0)
    return SketchSpec(options, Layout(columns), sizes)


def _agree(found: Array, wanted: Array, rtol: float) -> bool:
    largest = np.abs(wanted[np.isfinite(wanted)] * 1.0).max(initial=0.0)
    return found.shape == wanted.shape and np.allclose(found, wanted, 0, rtol * largest, True)


@contextlib.contextmanager
def _law(kind: Any, law: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        name, reason = getattr(kind, "__name__", kind), str(error).rstrip(".")
        raise AssertionError(f'{name} breaks the "{law}" law: {reason}.') from error
