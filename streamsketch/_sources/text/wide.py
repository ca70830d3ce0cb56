"""Parsing a few very long lines. Arrow pays for each column, so those of one type go as one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

# Arrow's cost for a column is that of moving a few hundred values.
_LEAST_COLUMNS, _MOST_LINES = 1024, 128


def is_wide(data: bytes, width: int) -> bool:
    return width >= _LEAST_COLUMNS and b'"' not in data and data.count(b"\n") <= _MOST_LINES


def read_wide(
    data: bytes,
    delimiter: str,
    width: int,
    kinds: dict[int, pa.DataType],
    spelling: dict[str, object],
) -> dict[int, pa.Array]:
    """The columns at the positions in `kinds`, as Arrow reads them with the options `spelling`."""
    lines = pa.array([line for line in data.split(b"\n") if line], pa.binary())
    rows = pc.split_pattern(lines, delimiter)
    if pc.list_value_length(rows).unique().to_pylist() != [width]:
        raise pa.ArrowInvalid(f"Expected {width} columns")
    alike: dict[int, list[int]] = {}
    for at, kind in kinds.items():
        alike.setdefault(kind.id, []).append(at)
    count, found = len(rows), dict.fromkeys(kinds)
    for positions in alike.values():
        by_column = np.add.outer(positions, width * np.arange(count)).ravel()
        values = _converted(rows.values.take(by_column), delimiter, kinds[positions[0]], spelling)
        found.update((at, values.slice(n * count, count)) for n, at in enumerate(positions))
    return found


def _converted(
    fields: pa.Array, delimiter: str, kind: pa.DataType, spelling: dict[str, object]
) -> pa.Array:
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(fields)], fields), b"\n")
    text = joined[0].as_py() + b"\n"
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=["all"]),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types={"all": kind}, **spelling),
    )
    return table.column(0).combine_chunks()
