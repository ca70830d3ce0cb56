import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch._linalg.kernels.philox import philox, sparse_signs

# Counter, key and output of philox4x32 with 10 rounds, from Random123's kat_vectors.
KNOWN_ANSWERS = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@numba.njit
def words(key, counter, place, draw):
    return philox(key, counter, place, draw)


def int64(low, high):
    return int(np.array([low, high], "<u4").view("<i8")[0])


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN_ANSWERS)
def test_philox_gives_the_published_words(counter, key, expected):
    assert words(int64(*key), int64(*counter[:2]), *counter[2:]) == expected


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 4096, 2**30])
def test_targets_and_signs_follow_the_documented_rule(size, rng):
    keys, counters = rng.integers(-(2**63), 2**63, (2, 50))
    places, sections = rng.integers(0, 2**32, 50), min(size, 4)
    targets, values = np.empty((50, sections), np.int32), np.empty((50, sections))
    sparse_signs(keys, counters, places, size, targets, values)

    drawn = np.array([words(*address, 0) for address in zip(keys, counters, places, strict=True)])
    drawn, edges = drawn[:, :sections], np.arange(sections + 1) * size // sections
    assert_array_equal(targets, edges[:-1] + (drawn // 2) * np.diff(edges) // 2**31)
    assert_allclose(values, np.where(drawn % 2, -1, 1) / np.sqrt(sections), rtol=1e-15)
