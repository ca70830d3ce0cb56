"""t = offset + A·v and Aᵀt in a single read of A, for each row v of `vectors`.

A piece of A is read from memory for the first product, and is still in cache for the second.
"""

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import simd
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.simd import accumulate, load_eight, store
from streamsketch._linalg.kernels.tiles import pack

BLOCK_ROWS = 512
# Lines that share each load of the vector.
GROUP = 4
# Rows shorter than this are transposed, so that vectors run down the columns.
NARROW = 32


@helper
def _add_exactly(sums: Array, lost: Array, at: int, term: float) -> None:
    """Knuth's two-sum. The rounding of Aᵀt is multiplied by the squared condition number."""
    total = sums[at] + term
    taken = total - sums[at]
    lost[at] += (sums[at] - (total - taken)) + (term - taken)
    sums[at] = total


@helper
def _group(lines: Array, first: int, count: int, like: Array) -> tuple[Array, ...]:
    """Four lines from `first`. The last line stands in for those beyond it."""
    last = count - 1
    return (
        simd.pointer(lines[min(first, last)], like),
        simd.pointer(lines[min(first + 1, last)], like),
        simd.pointer(lines[min(first + 2, last)], like),
        simd.pointer(lines[min(first + 3, last)], like),
    )


@helper
def _fetch(group: tuple[Array, ...], at: int) -> None:
    for line in group:
        simd.prefetch(simd.address_of(line, at))


@helper
def _dots(
    lines: Array, first: int, count: int, length: int, vector: Array, out: Array, lanes: Array,
    fetch: bool,
) -> None:  # fmt: skip
    """out[i] = line i · vector, for a group of lines."""
    a, b, c, d = _group(lines, first, count, vector)
    ahead, whole = _group(lines, first + GROUP, count, vector), length & -8
    p = q = r = s = load_eight(lanes, 8 * GROUP)
    for j in range(0, whole, 8):
        if fetch:
            _fetch(ahead, j)
        v = load_eight(vector, j)
        p, q = p + load_eight(a, j) * v, q + load_eight(b, j) * v
        r, s = r + load_eight(c, j) * v, s + load_eight(d, j) * v
    store(lanes, 0, p)
    store(lanes, 8, q)
    store(lanes, 16, r)
    store(lanes, 24, s)
    for i in range(min(GROUP, count - first)):
        line, total = simd.pointer(lines[first + i], vector), 0.0
        for j in range(4):
            total += lanes[8 * i + j] + lanes[8 * i + j + 4]
        for j in range(whole, length):
            total += line[j] * vector[j]
        out[first + i] = total


@helper
def _combine(
    lines: Array, first: int, count: int, length: int, weights: Array, out: Array, fetch: bool
) -> None:
    """out += Σ weights[i] · line i, for a group of lines."""
    a, b, c, d = _group(lines, first, count, out)
    ahead, whole = _group(lines, first + GROUP, count, out), length & -8
    p = weights[first]
    q = weights[first + 1] if first + 1 < count else 0.0
    r = weights[first + 2] if first + 2 < count else 0.0
    s = weights[first + 3] if first + 3 < count else 0.0
    for j in range(0, whole, 8):
        if fetch:
            _fetch(ahead, j)
        pair = load_eight(a, j) * p + load_eight(b, j) * q
        accumulate(out, j, pair + load_eight(c, j) * r + load_eight(d, j) * s)
    for j in range(whole, length):
        out[j] += a[j] * p + b[j] * q + c[j] * r + d[j] * s


@kernel
def dense_normal(
    source: tuple[int, Array, bool, int],
    vectors: Array,
    images: Array,
    first_image: int,
    sums: Array,
    lost: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
) -> None:
    """Add A·v to `images` from `first_image` on, and Aᵀ·image to `sums` + `lost`.

    An empty tile in `scratch` says that the lines are float64, to be read in place.
    """
    routine, lines, by_row, n_rows = source
    tile, table, partial, dots, lanes = scratch
    n_vectors, width = vectors.shape
    along_rows = by_row and width >= NARROW
    for row in range(0, n_rows, BLOCK_ROWS):
        rows, at = min(BLOCK_ROWS, n_rows - row), first_image + row
        if along_rows:
            for i in range(rows):
                table[i] = simd.address_of(tile, i % GROUP * width) if len(tile) else lines[row + i]
            for i in range(0, rows, GROUP):
                group = min(GROUP, rows - i)
                if len(tile):
                    pack(routine, lines, tile, 0, (True, row + i, group, 0, width, width))
                for k in range(n_vectors):
                    _dots(table, i, rows, width, vectors[k], dots, lanes, k == 0)
                    for j in range(i, i + group):
                        dots[j] += images[k, at + j]
                        images[k, at + j] = dots[j]
                    _combine(table, i, rows, width, dots, partial[k], False)
        else:
            if len(tile):
                pack(routine, lines, tile, 0, (not by_row, 0, width, row, rows, BLOCK_ROWS))
            for j in range(width):
                table[j] = (
                    simd.address_of(tile, j * BLOCK_ROWS) if len(tile) else lines[j] + 8 * row
                )
            for k in range(n_vectors):
                vector, image, out = vectors[k], images[k, at:], partial[k]
                for j in range(0, width, GROUP):
                    _combine(table, j, width, rows, vector, image, True)
                for j in range(0, width, GROUP):
                    _dots(table, j, width, rows, image, out, lanes, False)
        for k in range(n_vectors):
            total, error = sums[k], lost[k]
            for j in range(width):
                _add_exactly(total, error, j, partial[k, j])
                partial[k, j] = 0.0


@kernel
def sparse_normal(
    starts: Array, columns: Array, values: Array, vectors: Array, images: Array, first_image: int,
    sums: Array, lost: Array,
) -> None:  # fmt: skip
    """The same for compressed sparse rows."""
    for k in range(len(vectors)):
        vector, total, error = vectors[k], sums[k], lost[k]
        for row in range(len(starts) - 1):
            image = images[k, first_image + row]
            for at in range(starts[row], starts[row + 1]):
                image += values[at] * vector[columns[at]]
            images[k, first_image + row] = image
            for at in range(starts[row], starts[row + 1]):
                _add_exactly(total, error, columns[at], values[at] * image)
