"""Arrow's JSON parser, with guards against the ways in which it crashes or misreads."""

import json
import re

import numpy as np
import pyarrow as pa

from streamsketch._sources.text import spelling

MOST_DEPTH = 1000
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_MIXED = re.compile(
    r"Column\((.*)\) changed from (?:(?:number|boolean) to string|string to (?:number|boolean))"
)
# What JSON would take for a number or a boolean, were it not in quotes.
_LITERAL = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?|true|false")
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*"')


def parse_objects(data: bytes) -> pa.RecordBatch:
    """One or more objects, none of which `is_too_deep`."""
    if not data.isascii():
        data.decode()  # Arrow does not check.
    table, data = _read_mixed(data)
    # Arrow makes times of a column of text only if all of it fits, so neighbours would matter.
    # And until it knows a list's type, it loses the nulls that the list starts with.
    if "timestamp" in "".join(map(str, table.schema.types)) or not _is_valid(table):
        table = _read(data, pa.schema(_explicit_type(pa.struct(table.schema))))
        table.validate()
    return table.to_batches()[0]


def first_non_number(column: pa.Array) -> int | None:
    """The first row with neither a number, in a string or not, nor a placeholder."""
    for row, value in enumerate(column.to_pylist()):
        if isinstance(value, str):
            word = value.strip()
            if not (
                word in spelling.NA_VALUES or spelling.is_quantity(word) or spelling.amount_of(word)
            ):
                return row
        elif value is not None:
            return row
    return None


def only_placeholders(column: pa.Array) -> bool:
    """Whether these are strings such as "n/a", which do not tell what a field holds."""
    return column.type == pa.string() and all(
        value is None or value.strip() in spelling.NA_VALUES for value in column.to_pylist()
    )


def _read_mixed(data: bytes) -> tuple[pa.Table, bytes]:
    """Arrow wants one type a field, so among numbers "0.5" is rewritten as 0.5, and "n/a" as null.

    Any other string among numbers is Arrow's error, and the caller parses those objects apart.
    """
    errors: dict[str, pa.ArrowInvalid] = {}
    while True:
        try:
            table = _read(data, None)
            break
        except pa.ArrowInvalid as error:
            mixed = _MIXED.search(str(error))
            key = mixed[1].removesuffix("/[]").rpartition("/")[2] if mixed else None
            if key is None or key in errors:
                raise
            try:
                errors[key], data = error, _unquoted(data, key)
            except ValueError:
                raise error from None
    keys = _keys(pa.struct(table.schema)) if errors else []
    for key, first_error in errors.items():
        if keys.count(key) > 1:  # A field of that name at another depth was rewritten too.
            raise first_error
    return table, data


def _unquoted(data: bytes, key: str) -> bytes:
    name = re.escape(json.dumps(key, ensure_ascii=False).encode())
    string = _STRING.pattern
    # The quote that opens a key has no backslash before it.
    field = rb'(%b(?<!\\%b)\s*:\s*)(%b|\[(?:[^][{}"]|%b)*\])' % (name, name, string, string)
    return re.sub(field, lambda found: found[1] + _STRING.sub(_literal, found[2]), data)


def _literal(string: re.Match[bytes]) -> bytes:
    word = (json.loads(string[0]) if b"\\" in string[0] else string[0][1:-1].decode()).strip()
    if word in spelling.NA_VALUES:
        return b"null"
    if not _LITERAL.fullmatch(word):
        raise ValueError(word)
    return word.encode()


def _keys(kind: pa.DataType) -> list[str]:
    keys, waiting = [], [kind]
    while waiting:
        kind = waiting.pop()
        fields = [kind.field(at) for at in range(kind.num_fields)]
        keys += [field.name for field in fields if pa.types.is_struct(kind)]
        waiting += [field.type for field in fields]
    return keys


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
