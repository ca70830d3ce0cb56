"""Users' parts in a file: their names and numbers, and never any code."""

from typing import Any

import numpy as np

from streamsketch._base.config.registry import PARTS
from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._sketch.state.state import State
from streamsketch.parts._custom import CustomParts
from streamsketch.parts._moments import Moments
from streamsketch.parts._part import checked
from streamsketch.parts._summary import Summary


def contents(state: State, arrays: dict[str, Array], prefix: str) -> dict[str, Any]:
    """Each field is stored as its bytes, so that it may have any numeric type."""
    sections: dict[str, Any] = {}
    for name, summary in state.custom.summaries.items():
        for role, part in zip(("moments", "fields"), summary.values(), strict=True):
            for key, value in part._saved().items():
                array = np.asarray(value)
                arrays[f"{prefix}parts/{name}/{role}.{key}"] = np.frombuffer(
                    array.tobytes(), np.uint8
                )
                form = {"dtype": array.dtype.str, "shape": array.shape}
                sections.setdefault(name, {}).setdefault(role, {})[key] = form
    return {"parts": sections} if sections else {}


def restored(
    state: State,
    saved: dict[str, Any],
    incomplete: tuple[Rows, ...],
    arrays: dict[str, Array],
    prefix: str,
) -> CustomParts:
    summaries, n_waiting = {}, sum(map(len, incomplete))
    for name, section in saved.items():
        summary = summaries[name] = Summary()
        for role, kind in (("moments", Moments), ("fields", PARTS[name])):
            values = {
                key: _value(arrays[f"{prefix}parts/{name}/{role}.{key}"], **form)
                for key, form in section[role].items()
            }
            try:
                summary[kind.name] = checked(kind._restored(values), kind, state.fixed.width)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"the class {kind.__name__} does not fit what it stored ({error})"
                ) from None
    for name in {*state.options.parts, *saved}:
        count = summaries[name].moments.count if name in summaries else 0
        count += 0 if PARTS[name].takes_nan else n_waiting
        if count != state.n_folded or name not in state.options.parts:
            raise ValueError(f"its part {name!r} does not hold the rows that the others do")
    return CustomParts(summaries, incomplete)


def _value(raw: Array, dtype: str, shape: list[int]) -> Any:
    array = raw.view(np.dtype(dtype)).reshape(shape)
    return array if shape else array.item()
