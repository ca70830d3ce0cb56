"""Arrow's JSON parser, with guards against the ways in which it crashes or misreads."""

import numpy as np
import pyarrow as pa

MOST_DEPTH = 1000
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def parse_objects(data: bytes) -> pa.RecordBatch:
    """One or more objects, none of which `is_too_deep`."""
    if not data.isascii():
        data.decode()  # Arrow does not check.
    table = _read(data, None)
    # Arrow makes times of a column of text only if all of it fits, so neighbours would matter.
    # And until it knows a list's type, it loses the nulls that the list starts with.
    if "timestamp" in "".join(map(str, table.schema.types)) or not _is_valid(table):
        table = _read(data, pa.schema(_explicit_type(pa.struct(table.schema))))
        table.validate()
    return table.to_batches()[0]


def is_too_deep(text: bytes) -> bool:
    """Arrow follows nesting by recursion, and would overflow the stack."""
    if len(text) <= MOST_DEPTH or text.count(b"[") + text.count(b"{") <= MOST_DEPTH:
        return False
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    signs = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
    is_quote = signs == ord('"')
    brackets = signs[~is_quote & (np.cumsum(is_quote) % 2 == 0)]
    steps = np.where(np.isin(brackets, list(b"[{")), 1, -1)
    return bool(np.cumsum(steps).max(initial=0) > MOST_DEPTH)


def _is_valid(table: pa.Table) -> bool:
    try:
        table.validate()
    except pa.ArrowInvalid:
        return False
    return True


def _read(data: bytes, schema: pa.Schema | None) -> pa.Table:
    import pyarrow.json

    return pyarrow.json.read_json(
        pa.BufferReader(data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema),
    )


def _explicit_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _explicit_type(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(
            pa.float64() if pa.types.is_null(kind.value_type) else _explicit_type(kind.value_type)
        )
    return pa.string() if pa.types.is_timestamp(kind) else kind
