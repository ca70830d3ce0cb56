"""What separates the rows that a sketch holds from a later version of their table."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from streamsketch._sources.lake.table import Commit, DataFile, HistoryGone, Table


class Changes(NamedTuple):
    """Add the rows of `unread`, and then take out those of `removed`, to get the live rows."""

    # Some may have been compacted since, with rows that are held. One that a restore then brought
    # back comes twice, as its rows also leave once with the compacted file.
    unread: list[DataFile]
    # Each file with held rows that a delete, update or overwrite removed, and the commit that did.
    removed: list[tuple[DataFile, str]]


def changes(
    table: Table, version: int, mark: str, files: Collection[str], unread: Iterable[DataFile]
) -> Changes:
    """From an earlier version, which had `files`, and all of whose rows are held but `unread`."""
    live = set(files)
    if live <= table.live.keys():
        # No row is in two live files, so whatever happened meanwhile, the other files are new.
        return Changes([*unread, *(f for path, f in table.live.items() if path not in live)], [])
    balance = _Balance(unread)
    with table.reading_log():
        for commit in table.commits_since(version, mark):
            gone = {file.path: file for file in commit.removed if file.path in live}
            live -= gone.keys()
            # A file may be added again only to update its statistics.
            added = {file.path: file for file in commit.added if file.path not in live}
            live |= added.keys()
            balance.enter(commit._replace(added=[*added.values()], removed=[*gone.values()]))
    if live != table.live.keys():
        raise HistoryGone
    return balance.changes()


class _Balance:
    """How often each file's rows must be added, or if negative taken out."""

    def __init__(self, unread: Iterable[DataFile]) -> None:
        self._files = {file.path: file for file in unread}
        self._counts = Counter(self._files.keys())
        self._removers: dict[str, str] = {}

    def enter(self, commit: Commit) -> None:
        self._files.update((file.path, file) for file in commit.added)
        if not commit.changes_rows and any(self._counts[f.path] <= 0 for f in commit.removed):
            # The new files mix held rows with any others, which are read from where they were.
            return
        for file in commit.removed:
            self._files.setdefault(file.path, file)
            self._counts[file.path] -= 1
            self._removers[file.path] = commit.label
        self._counts.update(file.path for file in commit.added)

    def changes(self) -> Changes:
        removed = (-self._counts).elements()
        return Changes(
            [self._files[path] for path in self._counts.elements()],
            [(self._files[path], self._removers[path]) for path in removed],
        )
