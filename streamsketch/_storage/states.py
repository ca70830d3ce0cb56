"""A state as a header and named arrays, and back, with every shape checked."""

import dataclasses
import math
import sys
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._columns.dense import Dense
from streamsketch._columns.gaps import LARGEST
from streamsketch._columns.layout import Layout
from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Block, Sparse, checked_csr, scipy_sparse
from streamsketch._config import Options, Plan, whole_number
from streamsketch._ledger import Ledger
from streamsketch._operators.addresses import Addresses
from streamsketch._parts.design import Design
from streamsketch._parts.fills import Fills
from streamsketch._parts.summary import PART_TYPES, Summary, part_names
from streamsketch._state import State
from streamsketch._storage import container
from streamsketch._types import Array

_ROW_AXES = {"addresses": "n", "weights": "n"}
_SPARSE_AXES = {"starts": "s", "columns": "e", "values": "e"}
# About the root of the largest finite sum of squares.
_BEYOND_ANY = 1e154
_OPTIONAL = {"rows.weights", "rows.addresses"}
_INTEGERS = ("gaps.counts", "entries.rows", "entries.columns", "fills.columns", "rows.starts")


def described(state: State) -> dict[str, Any]:
    """What the steps of a window share: options, columns, sizes and the ledger."""
    header: dict[str, Any] = {
        # Defaults are left out, so an option added later changes no file that does not use it.
        "options": {
            field.name: getattr(state.options, field.name)
            for field in dataclasses.fields(Options)
            if getattr(state.options, field.name) != field.default
        },
        "ledger": state.ledger.to_json(),
        "n_replayed": state.n_replayed,
    }
    if state.time is not None:
        header["time"] = state.time
    if state.design is not None:
        header["layout"] = state.design.layout.to_json()
        header["plan"] = dataclasses.asdict(state.design.plan)
    return header


def contents(state: State, arrays: dict[str, Array], prefix: str = "") -> dict[str, Any]:
    """The rest of a settled state. Its arrays go into `arrays`."""
    sections: dict[str, dict[str, Any]] = {}
    if state.design is not None and state.design.basis is not None:
        sections["basis"] = {"omega": state.design.basis}
    if state.missing_counts is not None:
        sections["gaps"] = {"counts": state.missing_counts}
    if len(state.fills):
        sections["fills"] = {"columns": state.fills.columns, "values": state.fills.values}
    if state.summary is not None:
        sections |= {name: part.saved() for name, part in state.summary.parts().items()}
    if state.stage:
        rows = Rows.stack(state.stage)
        sections["rows"] = {"addresses": rows.addresses, "weights": rows.weights}
        if isinstance(rows.values, Sparse):
            sections["rows"] |= zip(_SPARSE_AXES, rows.values.entries, strict=True)
        else:
            sections["rows"]["values"] = rows.values.to_array(rows.values.dtype)
        if rows.others is not None:
            sections["rows"]["others"] = rows.others

    flattened = {
        name: {key: _flatten(f"{prefix}{name}.{key}", v, arrays) for key, v in section.items()}
        for name, section in sections.items()
    }
    return {"n_dropped": state.n_dropped, "sections": flattened}


def _flatten(name: str, value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"kind": "array"}
    if isinstance(value, Addresses):
        arrays[name] = value.table
        return {"kind": "addresses", "sources": value.names}
    if isinstance(value, pa.Table):
        arrays[name] = container.table_bytes(value)
        return {"kind": "table"}
    return value


def _restore(name: str, value: Any, arrays: dict[str, Array], prefix: str) -> Any:
    if not isinstance(value, dict):
        most = 1 if name == "moments.eps" else sys.float_info.max
        if not (name in _OPTIONAL if value is None else 0 <= value <= most):
            raise ValueError(f"{name} is {value}")
        return value
    array = arrays[prefix + name]
    if value["kind"] == "addresses":
        names = tuple(map(str, value["sources"]))
        fits = array.dtype == np.int64 and array.shape[1:] == (3,) and np.all(array >= 0)
        if not (fits and np.all(array[:, 0] < len(names))):
            raise ValueError(f"{name} holds impossible addresses")
        return Addresses(names, array)
    if value["kind"] == "table":
        return container.table_of(array)
    # Rows may hold gaps, and are checked once the `missing` rule is known.
    if value["kind"] != "array" or not (name == "rows.values" or np.isfinite(array).all()):
        raise ValueError(f"{name} is not an array of finite numbers")
    return array


def _check_shapes(name: str, section: dict[str, Any], axes: dict[str, str], design: Design) -> None:
    # The kernels trust these shapes, so a wrong one would read or write out of bounds.
    sizes = {"d": design.width, "l": design.plan.range_size, "m": design.plan.embedding_size}
    sizes["k"] = sizes["d" if design.plan.exact else "l"]
    allowed = {"rows.values": "fd", "rows.columns": "i"} | dict.fromkeys(_INTEGERS, "lq")
    for key, letters in axes.items():
        value = section[key]
        if value is None:
            continue
        shape = (len(value),) if key == "addresses" else value.shape
        expected = tuple(sizes.setdefault(a, size) for a, size in zip(letters, shape, strict=True))
        if key == "addresses":
            right_type = isinstance(value, Addresses)
        else:
            right_type = value.dtype.char in allowed.get(f"{name}.{key}", "d")
        if shape != expected or not right_type:
            raise ValueError(f"{name}.{key} has the wrong shape or type")
        is_linear = key != "squares" and not set(letters).isdisjoint("dlmk")
        if is_linear and value.size and max(float(value.max()), -float(value.min())) > _BEYOND_ANY:
            raise ValueError(f"{name}.{key} holds numbers that no rows could give")
    others = section.get("others")
    if others is not None and not (isinstance(others, pa.Table) and len(others) == sizes.get("n")):
        raise ValueError(f"{name}.others has the wrong shape or type")


def _rows_of(saved: dict[str, Any], design: Design) -> Rows:
    values: Block
    if "starts" in saved:
        _check_shapes("rows", saved, _SPARSE_AXES | _ROW_AXES, design)
        entries, shape = (
            [saved[key] for key in reversed(_SPARSE_AXES)],
            (len(saved["starts"]) - 1, design.width),
        )
        values = Sparse(checked_csr(scipy_sparse().csr_array(tuple(entries), shape)))
    else:
        _check_shapes("rows", saved, {"values": "nd"} | _ROW_AXES, design)
        values = Dense.of(saved["values"])
    rows = Rows(values, saved["addresses"], saved["weights"], saved.get("others"))
    beside = (rows.addresses, rows.weights, rows.others)
    if not len(rows) or any(each is not None and len(each) != len(rows) for each in beside):
        raise ValueError("its rows differ in number")
    if (rows.addresses is None) == design.needs_addresses or np.any(rows.all_weights() < 0):
        raise ValueError("its rows have impossible addresses or weights")
    gaps = np.isnan(saved["values"]) & (design.options.missing == "mean")
    if not np.all((np.abs(saved["values"]) <= np.float64(LARGEST)) | gaps):
        raise ValueError("rows.values is not an array of finite numbers")
    return rows


def finite(name: str, value: Any) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{name} is {value}")
    return float(value)


def blank(header: dict[str, Any]) -> State:
    """The inverse of `described`."""
    options = Options.checked(**header["options"])
    state = State(options, Ledger.from_json(header["ledger"]))
    state.n_replayed = whole_number("n_replayed", header["n_replayed"], 0)
    if options.half_life is not None and "time" in header:
        state.advance(finite("time", header["time"]))
    if "layout" in header:
        layout = Layout.from_json(header["layout"])
        state.design = Design(options, layout, Plan.restored(header["plan"], layout.width))
        state.design.plan.check_fits(layout.width, options)
    return state


def filled(
    state: State, saved: dict[str, Any], arrays: dict[str, Array], prefix: str = ""
) -> State:
    """The inverse of `contents`, given a blank state."""
    state.n_dropped = whole_number("n_dropped", saved["n_dropped"], 0)
    sections = {
        name: {key: _restore(f"{name}.{key}", v, arrays, prefix) for key, v in section.items()}
        for name, section in saved["sections"].items()
    }
    if (design := state.design) is None:
        if sections:
            raise ValueError("it has numbers but no columns")
        return state
    if basis := sections.pop("basis", None):
        _check_shapes("basis", basis, {"omega": "dl"}, design)
        design = state.design = dataclasses.replace(design, basis=basis["omega"])
    if gaps := sections.pop("gaps", None):
        _check_shapes("gaps", gaps, {"counts": "d"}, design)
        state.missing_counts = gaps["counts"]
    if rows := sections.pop("rows", None):
        state.stage = (_rows_of(rows, design),)
    if fills := sections.pop("fills", None):
        _check_shapes("fills", fills, {"columns": "g", "values": "g"}, design)
        state.fills = Fills(fills["columns"], fills["values"])
        distinct = np.intersect1d(fills["columns"], np.arange(design.width))
        if len(distinct) < len(state.fills) or not sections or state.missing_counts is None:
            raise ValueError("its fills do not go with its columns")
        if design.options.missing != "mean" or np.any(np.abs(fills["values"]) > LARGEST):
            raise ValueError("its fills are impossible")
        design = state.inner
    if sections:
        if sections.keys() != part_names(design):
            raise ValueError(f"it has the parts {sorted(sections)}")
        parts: dict[str, Any] = {}
        for name, section in sections.items():
            _check_shapes(name, section, PART_TYPES[name].AXES, design)
            parts[name] = PART_TYPES[name].restored(section)
        n_rows = whole_number("moments.count", parts["moments"].count, 1)
        for part in parts.values():
            part.check(design, n_rows)
        state.summary = Summary(**parts)
    return state
