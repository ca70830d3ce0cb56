"""Checking what a saved sketch says of a table."""

from typing import Any


def check_table_note(note: dict[str, Any]) -> None:
    kinds = {"table": str, "version": int, "mark": str, "files": list}
    reading = note.get("reading", [])
    if not (
        all(isinstance(note.get(key), kind) for key, kind in kinds.items())
        and all(isinstance(path, str) for path in note["files"])
        and isinstance(reading, list)
        and all(isinstance(f, list) and [*map(type, f)] == [str, int, dict] for f in reading)
    ):
        raise ValueError("the ledger's note on a table is malformed")
