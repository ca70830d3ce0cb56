"""What the ledger knows of a file beside its rows. The fields belong to the file format."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class FileRecord:
    """Where a source's file was last seen, and how to know it again."""

    path: str
    # What the `source` option puts before the path, and a dataset's filter after it.
    prefix: str = ""
    view: str = ""
    # The digest of the first `size` bytes, which are all but a log's unfinished line.
    digest: str = ""
    size: int = 0
    inode: int = 0
    is_gone: bool = False
    # Of the whole file, once that is known.
    n_rows: int | None = None
    # For a log: checksums of its start, and the byte and the row at which reading last began.
    head: int | None = None
    opening: int | None = None
    start: int = 0
    row: int = 0

    @property
    def name(self) -> str:
        return self.prefix + self.path + self.view

    def to_json(self, source: str) -> dict[str, Any]:
        defaults = _DEFAULTS | {"path": source}
        return {key: value for key, value in vars(self).items() if value != defaults[key]}

    @classmethod
    def from_json(cls, source: str, saved: dict[str, Any]) -> "FileRecord":
        for key, value in saved.items():
            if key not in _DEFAULTS:
                raise ValueError(f"the record of {source} has an unknown field, {key!r}")
            kind = int if _DEFAULTS[key] is None else type(_DEFAULTS[key])
            if type(value) is not kind or (kind is int and value < 0):
                raise ValueError(f"the {key} of {source} is {value!r}")
        return cls(**{"path": source, **saved})


_DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(FileRecord)} | {"path": ""}
