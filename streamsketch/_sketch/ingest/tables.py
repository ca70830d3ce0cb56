"""Which of a lake table's files a sketch has yet to read.

The ledger's note on a table names the version that was read, and that version's files. Until
the reading ends, it also lists the files being read, so that a checkpoint can go on from there.
"""

from collections.abc import Callable
from typing import Any

from streamsketch._base.errors import DataError
from streamsketch._sketch.state.ledger import Ledger
from streamsketch._sources.file import File
from streamsketch._sources.lake.changes import changes
from streamsketch._sources.lake.table import DataFile, HistoryGone, Table

NameOf = Callable[[File], str]


def open_tables(files: list[File], ledger: Ledger, name_of: NameOf) -> list[File]:
    """`files`, with each table replaced by those of its data files that are still to be read."""
    found: list[File] = []
    for file in files:
        found += _unread(file, ledger, name_of) if isinstance(file, Table) else [file]
    return found


def close_tables(files: list[File], ledger: Ledger, name_of: NameOf) -> None:
    """Record that all that `open_tables` gave for `files` has been read."""
    for name in (name_of(file) for file in files if isinstance(file, Table)):
        if "reading" in (note := ledger.notes.get(name, {})):
            ledger.notes[name] = {key: note[key] for key in note if key != "reading"}


def _unread(table: Table, ledger: Ledger, name_of: NameOf) -> list[File]:
    name = name_of(table)
    note = ledger.notes.get(name)
    if note is None:
        unread = list(table.live.values())
    elif note["mark"] == table.mark and "reading" not in note:
        return []
    else:
        unread = _since(table, note, ledger, name)
    readers = [table.reader(file) for file in unread]
    if note or unread:
        ledger.notes[name] = {
            "table": table.label,
            "folder": table.folder,
            "version": table.version,
            "mark": table.mark,
            "files": list(table.live),
            "reading": [list(file) for file in unread],
        }
    return readers


def _since(table: Table, note: dict[str, Any], ledger: Ledger, name: str) -> list[DataFile]:
    reading = [DataFile(*file) for file in note.get("reading", ())]
    begun = [file for file in reading if ledger.end(f"{name}/{file.path}")]
    untouched = [file for file in reading if not ledger.end(f"{name}/{file.path}")]
    try:
        found = changes(table, note["version"], note["mark"], note["files"], untouched)
    except HistoryGone:
        raise DataError(f"The log of {table.label} does not reach back.") from None
    if found.removed:
        raise DataError(f"Rows of {table.label} were deleted or updated.")
    return [*begun, *found.unread.values()]
