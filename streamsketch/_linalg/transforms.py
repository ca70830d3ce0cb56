"""Products of a block with an operator of any kind. All but the sparse ones work in float64."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._linalg.buffers import aligned_zeros
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels.hadamard import LANES, add_transform
from streamsketch._linalg.operators.choice import Operator
from streamsketch._linalg.operators.dense import Independent
from streamsketch._linalg.operators.hadamard import Hadamard
from streamsketch._linalg.operators.sparse import Scatter
from streamsketch._linalg.products import times
from streamsketch._linalg.sparse import Block, Sparse

# The most numbers of an operator, or of a block's copy, that are held at once.
_CHUNK = 2**21
_PANEL = 2**18


class Term(NamedTuple):
    """A product to take: out += operatorᵀ·(block − row_shift·1ᵀ − 1·column_shiftᵀ)."""

    block: Dense
    row_shift: Array
    column_shift: Array
    out: Array


def times_operator(
    block: Block, shift: Array, operator: Array | Operator, out: Array, workers: int
) -> None:
    """`times`, for every kind of operator."""
    if isinstance(operator, np.ndarray | Scatter):
        times(block, shift, operator, out, workers)
    elif isinstance(block, Sparse):
        out[:] = matrix_times(_shifted(block, shift), operator, workers).T
    else:
        out[:] = 0
        term = Term(block.T, shift.astype(np.float64), np.zeros(block.shape[0]), out)
        _add(operator, [term], workers)


def embed(
    operator: Independent | Hadamard, blocks: Sequence[tuple[Block, Array]], workers: int
) -> list[Array]:
    """S·(block − shift) for each block and shift, with S made only once."""
    products, terms = [], []
    for block, shift in blocks:
        if isinstance(block, Sparse):
            product = matrix_times(_shifted(block, shift).T, operator, workers)
            products.append(np.ascontiguousarray(product.T))
        else:
            products.append(np.zeros((operator.size, len(shift))))
            terms.append(Term(block, np.zeros(block.shape[0]), shift.astype(float), products[-1]))
    _add(operator, [term for term in terms if term.out.size], workers)
    return products


def _shifted(block: Sparse, shift: Array) -> Any:
    block, rest = block.shifted(shift)
    assert not rest.any()
    return block.csr


def matrix_times(matrix: Any, operator: Operator, workers: int) -> Array:
    """matrix·operator as an array, for an array or a SciPy sparse array."""
    n_rows, n_inputs = matrix.shape
    if isinstance(matrix, np.ndarray):
        out = np.empty((operator.size, n_rows))
        times_operator(Dense.of(matrix), np.zeros(n_inputs), operator, out, workers)
        return out.T
    if isinstance(operator, Scatter):
        return (matrix @ operator.to_csr()).toarray()
    matrix, out = matrix.tocsc(), np.zeros((n_rows, operator.size))
    used = np.flatnonzero(np.diff(matrix.indptr))
    # Chunks as large as the result, so that adding them up is not the main cost.
    for inputs, rows in _chunks(operator, used, max(n_rows, _CHUNK // operator.size), workers):
        out += matrix[:, inputs] @ rows
    return out


def _add(operator: Independent | Hadamard, terms: list[Term], workers: int) -> None:
    explicit = np.arange(terms[0].block.shape[0])
    if isinstance(operator, Hadamard):
        blocks, explicit = operator.grouped()
        for members in blocks:
            _add_transforms(operator, members, terms, workers)
    widest = max(operator.size, *(term.block.shape[1] for term in terms))
    for inputs, entries in _chunks(operator, explicit, max(16, _CHUNK // widest), workers):
        for term in terms:
            _add_product(entries, inputs, term, workers)


def _chunks(
    operator: Independent | Hadamard, inputs: Array, step: int, workers: int
) -> Iterator[tuple[Array, Array]]:
    """`step` of the inputs at a time, with their rows of the operator, which the next overwrite."""
    buffer = np.empty((min(step, len(inputs)), operator.size))
    for start in range(0, len(inputs), step):
        chunk = inputs[start : start + step]
        entries = buffer[: len(chunk)]
        pieces = spans(len(chunk), useful_workers(workers, entries.size))
        run_all(operator.write, [(chunk[a:b], entries[a:b]) for a, b in pieces])
        yield chunk, entries


def _add_product(entries: Array, inputs: Array, term: Term, workers: int) -> None:
    X = _copy_of(term.block, inputs)
    X -= term.row_shift[inputs, None]
    X -= term.column_shift
    step = max(64, _CHUNK // X.shape[1])

    def run(first: int, last: int) -> None:
        # A missing value in the data is for the caller to find in the result.
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(first, last, step):
                outputs = slice(start, min(start + step, last))
                term.out[outputs] += entries[:, outputs].T @ X

    run_all(run, spans(len(term.out), useful_workers(workers, X.size + entries.size)))


def _add_transforms(operator: Hadamard, members: Array, terms: list[Term], workers: int) -> None:
    """Add one block of the SRHT. Threads split the columns, and copy a panel at a time."""
    sample = operator.sample(members[0])
    inputs = operator.positions[members], operator.signs[members]
    panel = LANES * max(1, _PANEL // (LANES * operator.order))

    def run(term: Term, first: int, last: int) -> None:
        work = aligned_zeros(operator.order * LANES, np.float64)
        row_shift = term.row_shift[members]
        for start in range(first, last, panel):
            columns = np.arange(start, min(start + panel, last))
            X = _copy_of(term.block.columns(columns), members)
            shifts = row_shift, term.column_shift[columns]
            add_transform(X, shifts, inputs, sample, work, term.out, start)

    for term in terms:
        width = term.block.shape[1]
        pieces = spans(width, useful_workers(workers, width * operator.order), LANES)
        run_all(run, [(term, *piece) for piece in pieces])


def _copy_of(block: Dense, rows: Array) -> Array:
    if np.all(np.diff(rows) == 1):
        return block.slice(int(rows[0]), int(rows[-1]) + 1).to_array()
    return block.take(rows)
