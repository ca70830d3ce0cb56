"""Products and moments of compressed sparse rows, at the cost of the stored entries."""

from streamsketch._kernels.compile import kernel
from streamsketch._types import Array

Entries = tuple[Array, Array, Array]


@kernel
def times_dense(entries: Entries, first: int, last: int, operator: Array, out: Array) -> None:
    """Add rows `first` to `last` of X·operator to those of `out`."""
    starts, columns, values = entries
    for i in range(first, last):
        total = out[i]
        for at in range(starts[i], starts[i + 1]):
            value, row = values[at], operator[columns[at]]
            for k in range(len(total)):
                total[k] += value * row[k]


@kernel
def times_scatter(
    entries: Entries, first: int, last: int, targets: Array, signs: Array, out: Array
) -> None:
    starts, columns, values = entries
    for i in range(first, last):
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            for z in range(targets.shape[1]):
                out[i, targets[j, z]] += values[at] * signs[j, z]


@kernel
def sweep_columns(
    entries: Entries,
    span: tuple[int, int],
    shift: Array,
    weights: Array,
    measures: Array,
    dense: tuple[Array, Array],
    sparse: tuple[Array, Array, Array],
) -> None:
    """For the columns in `span`, add the stored entries' moments, Xᵀ·basis and scatter·X.

    `measures` is d × 4: sums, squares, minima and maxima. Threads split the columns, so none needs
    a result of its own.
    """
    starts, columns, values = entries
    basis, product = dense
    targets, signs, embedded = sparse
    for i in range(len(weights)):
        factors = basis[i]
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            if j < span[0]:
                continue
            if j >= span[1]:
                break
            value, total = values[at] - shift[j], product[j]
            measures[j, 0] += weights[i] * value
            measures[j, 1] += weights[i] * value * value
            measures[j, 2] = min(measures[j, 2], values[at])
            measures[j, 3] = max(measures[j, 3], values[at])
            for k in range(len(total)):
                total[k] += value * factors[k]
            for z in range(targets.shape[1]):
                embedded[targets[i, z], j] += value * signs[i, z]
