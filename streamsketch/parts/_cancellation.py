"""What the rounding that removed rows leave behind means for each column."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsketch._base.errors import listing, warn
from streamsketch._base.types import Array

_EPS = float(np.finfo(float).eps)
# The rounding that one subtraction leaves in a sum of squares, as a share of that sum before.
ROUNDING = 32 * _EPS
# A value counts as known if it has six digits, and a column as constant if it is so to four.
_KNOWN, _STEADY = 1e-6, 1e-4
# The relative error from which results deserve a warning.
_MOST_LOSS = 1e-3


class Settled(NamedTuple):
    """For each column: whether its spread is within the error, its mean, and its relative error."""

    is_flat: Array
    shift: Array
    offset: Array
    loss: Array


def settled(held: Any) -> Settled:
    """Judge `Moments` that have an `error`, or the moments of many groups along a first axis.

    A spread that has sunk into the error was either zero or is lost. It is taken for zero where the
    mean has come to rest on a bound or on 0, or where the error is slight beside the mean.
    """
    count, weight, weight_error = (
        np.asarray(each)[..., None] for each in (held.count, held.weight, held.weight_error)
    )
    error, squares, mean = held.error, held.squares, held.mean
    is_flat = (squares <= 4 * error) & (error > 0)
    weight = np.where(weight > 0, weight, np.inf)
    blur = np.sqrt(error) / np.sqrt(weight)
    slack = 16 * np.sqrt(ROUNDING) * blur + 4 * _EPS * np.abs(mean)
    value, is_pinned = mean, np.zeros_like(is_flat)
    for mark in (np.round(mean), held.minimum, held.maximum, np.zeros_like(mean)):
        is_known = slack <= _KNOWN * np.where(mark == 0, 1.0, np.abs(mark))
        is_there = is_flat & is_known & (np.abs(mean - mark) <= slack)
        value, is_pinned = np.where(is_there, mark, value), is_pinned | is_there
    room = np.minimum(value - held.minimum, held.maximum - value)
    is_constant = (
        (is_pinned & ((room == 0) | ((value == 0) & (blur <= _STEADY * room))))
        | (blur <= _STEADY * np.minimum(np.abs(value), room))
        | ((count == 1) & (is_pinned | (slack <= _KNOWN * np.abs(value))))
    )
    loss = np.where(is_flat, ~is_constant, error / np.where(squares > 0, squares, np.inf))
    of_weight = np.where(np.isinf(weight), weight_error > 0, weight_error / weight)
    shift, offset = np.where(is_pinned, value, held.shift), np.where(is_pinned, 0.0, held.offset)
    return Settled(is_flat, shift, offset, np.minimum(np.maximum(loss, of_weight), 1.0))


def warn_of_loss(loss: Array, names: Sequence[str]) -> None:
    """The words hold no figure, so that Python shows them once to a stream that goes on."""
    if len(eaten := np.flatnonzero(loss > _MOST_LOSS).tolist()):
        warn(
            f"Cancellation has left fewer than three digits of {listing([names[j] for j in eaten])}"
            ": the rows that were removed dwarfed those that remain. Results that use these "
            "columns are unreliable. Sketch the remaining rows afresh."
        )
