import numpy as np
import pytest

from streamsketch._linalg.dense import Dense


def _padded(array, order):
    """A view into a larger array whose other entries would spoil any sum that read them."""
    poison = np.nan if array.dtype.kind == "f" else np.iinfo(array.dtype).max
    larger = np.full((len(array) + 5, array.shape[1] + 3), poison, array.dtype, order)
    larger[2:-3, 1:-2] = array
    return larger[2:-3, 1:-2]


@pytest.fixture(params=["C", "F"], ids=["rows", "columns"])
def as_block(request):
    return lambda array: Dense.of(_padded(array, request.param))


@pytest.fixture
def numbers(rng):
    def draw(shape, dtype):
        if np.dtype(dtype).kind == "f":
            return (3 + rng.standard_normal(shape)).astype(dtype)
        limits = np.iinfo(dtype)
        return rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)

    return draw
