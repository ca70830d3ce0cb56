"""Parquet's runs, against a naive encoder that cuts them at random."""

import numpy as np
import pytest

from streamsketch._linalg.kernels import runs


def encoded(numbers, bits, rng):
    data, left = bytearray(), [int(number) for number in numbers]
    while left:
        if rng.random() < 0.5:
            groups = min(int(rng.integers(1, 5)), -(-len(left) // 8))
            taken, left = left[: 8 * groups], left[8 * groups :]
            packed = sum(number << bits * i for i, number in enumerate(taken))
            data += bytes([2 * groups + 1]) + packed.to_bytes(groups * bits, "little")
        else:
            count = next((i for i, x in enumerate(left[:60]) if x != left[0]), len(left[:60]))
            data += bytes([2 * count]) + left[0].to_bytes(-(-bits // 8), "little")
            left = left[count:]
    return np.frombuffer(bytes(data), np.uint8)


@pytest.mark.parametrize(
    ("bits", "period", "first", "rest"),
    [
        (1, 1, 0, 1),
        (1, 3, 0, 1),
        (1, 8, 0, 1),
        (1, 29, 0, 1),
        (1, 1, 1, 1),
        (2, 1, 3, 3),
        (2, 1, 2, 2),
    ],
)
def test_any_one_wrong_level_is_found(rng, bits, period, first, rest):
    for phase in range(period):
        levels = np.where((phase + np.arange(70)) % period, rest, first)
        pattern = len(levels), phase, period, first, rest
        assert runs.levels_repeat(data := encoded(levels, bits, rng), bits, *pattern)
        assert not runs.levels_repeat(data[:-1], bits, *pattern)
        for wrong in np.eye(len(levels), dtype=int):
            assert not runs.levels_repeat(encoded(levels ^ wrong, bits, rng), bits, *pattern)


@pytest.mark.parametrize("bits", [0, 1, 7, 8, 13, 18])
def test_indices_are_looked_up_and_none_may_pass_the_end(rng, bits):
    dictionary = rng.standard_normal(2**bits, np.float32)
    indices = np.repeat(rng.integers(0, 2**bits, 50), rng.integers(1, 9, 50))
    data, out = encoded(indices, bits, rng), np.empty(len(indices), np.float32)
    assert runs.look_up(data, bits, dictionary, out)
    assert np.array_equal(out, dictionary[indices])
    assert not runs.look_up(data, bits, dictionary[: indices.max()], out)
    assert not runs.look_up(data[:-1], bits, dictionary, out)
