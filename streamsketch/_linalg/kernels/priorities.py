"""The uniform numbers behind priority sampling. Their streams are part of the file format."""

from numba import int64, njit, uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import kernel
from streamsketch._linalg.kernels.philox import philox

# A call in the loop over columns would keep it from being vectorised.
_inlined = njit(inline="always")
_philox = _inlined(philox.py_func)


@_inlined
def _uniform(key: int, counter: int, place: int) -> float:
    """52 random bits, strictly between 0 and 1."""
    words = _philox(key, counter, place, 0)
    return (int64((words[0] << uint64(20)) | (words[1] >> uint64(12))) + 0.5) * 2.0**-52  # type: ignore[no-any-return]


@kernel
def uniforms(keys: Array, counters: Array, places: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = _uniform(keys[i], counters[i], places[i])


@kernel
def entry_priorities(
    values: Array, keys: Array, counters: Array, places: Array, columns: Array, out: Array
) -> None:
    """|value| over a uniform number whose key is the row's key XOR the column's hash."""
    for i in range(len(values)):
        key, counter, place = keys[i], counters[i], places[i]
        for j in range(len(columns)):
            out[i, j] = abs(values[i, j]) / _uniform(key ^ columns[j], counter, place)


@kernel
def listed_uniforms(
    rows: Array, hashes: Array, keys: Array, counters: Array, places: Array, out: Array
) -> None:
    """The uniform numbers of `entry_priorities`, given each entry's row and its column's hash."""
    for at in range(len(out)):
        i = rows[at]
        out[at] = _uniform(keys[i] ^ hashes[at], counters[i], places[i])
