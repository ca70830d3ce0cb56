"""What separates the rows that a sketch holds from a later version of their table."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from streamsketch._sources.lake.table import Commit, DataFile, HistoryGone, Table


class Changes(NamedTuple):
    # The files with the rows to add. Some may have been compacted since, with rows that are held.
    unread: dict[str, DataFile]
    # Each file with held rows that a delete, update or overwrite removed, and the commit that did.
    removed: dict[str, str]


def changes(
    table: Table, version: int, mark: str, files: Collection[str], unread: Iterable[DataFile]
) -> Changes:
    """From an earlier version, which had `files`, and all of whose rows are held but `unread`."""
    found = Changes({file.path: file for file in unread}, {})
    live = set(files)
    if live <= table.live.keys():
        # No row is in two live files, so whatever happened meanwhile, the other files are new.
        found.unread.update((path, f) for path, f in table.live.items() if path not in live)
        return found
    with table.reading_log():
        for commit in table.commits_since(version, mark):
            gone = live.intersection(commit.removed)
            live -= gone
            # A file may be added again only to update its statistics.
            added = [file for file in commit.added if file.path not in live]
            live.update(file.path for file in added)
            _follow(commit._replace(added=added, removed=sorted(gone)), found)
    if live != table.live.keys():
        raise HistoryGone
    return found


def _follow(commit: Commit, found: Changes) -> None:
    unread, removed = found
    held = [path for path in commit.removed if path not in unread]
    if held and not commit.changes_rows:
        # The new files mix held rows with any others, which are read from where they were.
        return
    for path in commit.removed:
        unread.pop(path, None)
    removed.update(dict.fromkeys(held, commit.label))
    for file in commit.added:
        if removed.pop(file.path, None) is None:  # Otherwise a restore has brought it back.
            unread[file.path] = file
