"""From an operator's name to the operator, for rows, for columns, or for a product's terms."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from streamsketch._linalg.operators import hadamard
from streamsketch._linalg.operators.dense import Independent
from streamsketch._linalg.operators.hadamard import Hadamard
from streamsketch._linalg.operators.sparse import SPARSE_SIGN_NONZEROS, Scatter, sparse_sign
from streamsketch._linalg.operators.streams import Streams, column_streams, numbered_streams

Operator: TypeAlias = Scatter | Independent | Hadamard
# The nonzeros of each input.
SPARSE_OPERATORS = {"sparse_sign": SPARSE_SIGN_NONZEROS, "countsketch": 1}


def row_operator(kind: str, streams: Streams, size: int) -> Operator:
    return hadamard.blockwise(streams, size) if kind == "srht" else _by_input(kind, streams, size)


def column_operator(kind: str, seed: int, part: str, names: Sequence[str], size: int) -> Operator:
    streams = column_streams(seed, part, names)
    if kind != "srht":
        return _by_input(kind, streams, size)
    ranks = np.argsort(sorted(range(len(names)), key=names.__getitem__))
    return hadamard.whole(streams, ranks, size)


def numbered_operator(kind: str, seed: int, part: str, count: int, size: int) -> Operator:
    numbers = np.arange(count, dtype=np.int64)
    streams = numbered_streams(seed, part, numbers)
    if kind != "srht":
        return _by_input(kind, streams, size)
    return hadamard.whole(streams, numbers, size)


def _by_input(kind: str, streams: Streams, size: int) -> Operator:
    """The operators in which each input's entries are independent of all the others'."""
    if kind in SPARSE_OPERATORS:
        return sparse_sign(streams, size, SPARSE_OPERATORS[kind])
    return Independent(streams, size, {"gaussian": True, "rademacher": False}[kind])
