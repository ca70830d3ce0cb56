"""What a sketch's ledger says of a table."""

import os
from collections.abc import Iterable
from typing import Any

# What a table's data and deletes are kept in. Hive gave its files no suffix.
_TABLE_SUFFIXES = (".parquet", ".orc", ".avro", ".puffin", ".bin", "")


def is_table_data(path: str) -> bool:
    return os.path.splitext(path)[1] in _TABLE_SUFFIXES


def plain_sources(folder: str, sources: Iterable[str]) -> list[str]:
    """Those that are data files in a table's folder, and were read without its log."""
    inside = (source for source in sources if source.startswith(folder))
    return [source for source in inside if is_table_data(source.partition("#filter=")[0])]


def check_table_note(note: dict[str, Any]) -> None:
    kinds = {"table": str, "folder": str, "version": int, "mark": str, "files": list}
    reading, columns = note.get("reading", []), note.get("columns")
    if not (
        all(isinstance(note.get(key), kind) for key, kind in kinds.items())
        and all(isinstance(path, str) for path in note["files"])
        and isinstance(columns, dict)
        and all(isinstance(name, str) for name in columns.values())
        and isinstance(reading, list)
        and all(isinstance(f, list) and [*map(type, f)] == [str, int, dict] for f in reading)
    ):
        raise ValueError("the ledger's note on a table is malformed")
