import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch._linalg.kernels.hadamard import LANES, add_transform


def hadamard_entries(rows, columns):
    """Entries of Sylvester's matrix, a Kronecker power of [[1, 1], [1, −1]]."""
    factor, entries = np.array([[1, 1], [1, -1]]), 1
    for bit in range(12):
        entries = entries * factor[np.ix_(rows >> bit & 1, columns >> bit & 1)]
    return entries


@pytest.mark.parametrize("order", [1, 2, 4, 8, 128, 256, 512, 1024, 2048])
@pytest.mark.parametrize("width", [1, LANES, 2 * LANES + 3])
def test_the_fast_transform_equals_the_matrix_product(order, width, rng):
    count = order - order // 4
    X, before = rng.standard_normal((count, width)), rng.standard_normal((40, width + 3))
    shifts = rng.standard_normal(count), rng.standard_normal(width)
    positions, signs = rng.permutation(order)[:count], rng.standard_normal(count)
    picks, gains = rng.integers(0, order, 40), rng.standard_normal(40)
    out, work = before.copy(), np.full(order * LANES, np.nan)
    add_transform(X, shifts, (positions, signs), (picks, gains), work, out, 2)

    S = gains[:, None] * hadamard_entries(picks, positions) * signs
    before[:, 2:-1] += S @ (X - shifts[0][:, None] - shifts[1])
    assert_allclose(out, before, atol=1e-11)
