"""Each operator against docs/reference/format.md, written again in plain Python."""

import hashlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch._linalg.operators.choice import column_operator, row_operator
from streamsketch._linalg.operators.streams import RowIds

KINDS = ["countsketch", "gaussian", "rademacher", "srht"]


def hashed(text):
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def words(key, counter, place, count):
    found, span = [], 2**32
    for draw in range(-(-count // 4)):
        (k1, k0), (c1, c0), c2, c3 = divmod(key, span), divmod(counter, span), place, draw
        for _ in range(10):
            (a, b), (c, d) = divmod(0xD2511F53 * c0, span), divmod(0xCD9E8D57 * c2, span)
            c0, c1, c2, c3 = c ^ c1 ^ k0, d, a ^ c3 ^ k1, b
            k0, k1 = (k0 + 0x9E3779B9) % span, (k1 + 0xBB67AE85) % span
        found += [c0, c1, c2, c3]
    return found[:count]


def documented(kind, size, key, counter, place, order, block, position):
    w = words(key, counter, place, size + 1)
    if kind == "countsketch":
        return (-1) ** w[0] * (np.arange(size) == w[0] // 2 * size // 2**31)
    if kind == "rademacher":
        return np.array([(-1) ** (w[j // 32] >> j % 32) for j in range(size)]) / np.sqrt(size)
    if kind == "gaussian":
        u = (np.array(w[: size + size % 2]) + 0.5) / 2**32
        points = np.sqrt(-2 * np.log(u[::2]) / size) * np.exp(2j * np.pi * u[1::2])
        return points.view(np.float64)[:size]
    pool, entries = list(range(order)), []
    for j, v in enumerate(words(key, block, place, size + 4)[4:]):
        t = j % order
        other = t + v // 2 * (order - t) // 2**31
        pool[t], pool[other] = pool[other], pool[t]
        entries.append((-1) ** (w[0] + v + (pool[t] & position).bit_count()))
    return np.array(entries) / np.sqrt(size)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "order"), [(1, 1024), (131, 1024), (1025, 2048)])
def test_a_rows_entries_follow_the_documented_rule(kind, size, order):
    names = "a", "b"
    table = [(0, 0, 0), (0, 1023, 0), (0, 1024, 0), (1, 1024, 0), (1, 1024, 2), (0, 2**62 + 9, 0)]
    streams = RowIds(names, np.array(table)).streams(7, "embedding")
    expected = [
        documented(kind, size, hashed(f"7/embedding/{names[s]}"), at, p, order, *divmod(at, order))
        for s, at, p in table
    ]
    assert_allclose(row_operator(kind, streams, size).to_array(), expected, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [3, 8, 21])
def test_a_columns_entries_follow_the_documented_rule(kind, size):
    names = ["x2", "é", "x10", "B", "a"]
    expected = [
        documented(kind, size, hashed("7/range"), hashed(name), 0, 8, 0, sorted(names).index(name))
        for name in names
    ]
    assert_allclose(column_operator(kind, 7, "range", names, size).to_array(), expected, atol=1e-13)
