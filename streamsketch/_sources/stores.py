"""Where files live: the local disk, or any filesystem of pyarrow's."""

import os
import re
import stat
import urllib.parse
from dataclasses import dataclass
from typing import Any, TypeAlias

import pyarrow as pa

from streamsketch._base.errors import SketchError

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# A question mark is a wildcard, unless options follow it.
_OPTIONS = re.compile(r"\?(?=\w+=)")


@dataclass(frozen=True)
class Entry:
    """A file or folder, as it was when it was listed."""

    store: "Store"
    path: str
    is_folder: bool
    stamp: tuple[int, int]
    # The columns that its `key=value` folders stand for.
    partition: tuple[tuple[str, pa.Scalar], ...] = ()

    @property
    def base_name(self) -> str:
        return os.path.basename(self.path)

    @property
    def label(self) -> str:
        return self.store.label(self.path)


class Disk:
    """Local files. Relative paths keep their meaning in a process with another working folder."""

    def __init__(self) -> None:
        try:
            self._home = os.getcwd()
        except FileNotFoundError:
            self._home = ""

    def _absolute(self, path: str) -> str:
        return os.path.join(self._home, path)

    def entry(self, path: str) -> Entry | None:
        try:
            found = os.stat(self._absolute(path))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        is_folder = stat.S_ISDIR(found.st_mode)
        # Opening a pipe would wait for ever; a size of zero gets it refused unopened.
        size = found.st_size if stat.S_ISREG(found.st_mode) else 0
        return Entry(self, path, is_folder, (size, found.st_mtime_ns))

    def children(self, folder: str) -> list[Entry]:
        paths = (self.join(folder, name) for name in os.listdir(self._absolute(folder)))
        # A broken link stays in the list, so that its rows are not lost in silence.
        return [self.entry(path) or Entry(self, path, False, (0, 0)) for path in paths]

    def join(self, folder: str, name: str) -> str:
        return os.path.join(folder, name)

    def name(self, path: str) -> str:
        """The one name that all spellings of `path` share."""
        return os.path.realpath(self._absolute(path))

    def label(self, path: str) -> str:
        return path

    def open(self, path: str) -> pa.NativeFile:
        return pa.OSFile(os.fsencode(self._absolute(path)))


@dataclass(frozen=True)
class Remote:
    filesystem: Any
    prefix: str  # What makes a URI of a path. It holds no password and no options.

    def _entry(self, info: Any) -> Entry:
        return Entry(self, info.path, not info.is_file, (info.size or 0, info.mtime_ns or 0))

    def entry(self, path: str) -> Entry | None:
        from pyarrow.fs import FileType

        info = self.filesystem.get_file_info(path)
        return None if info.type == FileType.NotFound else self._entry(info)

    def children(self, folder: str) -> list[Entry]:
        from pyarrow.fs import FileSelector

        return [self._entry(info) for info in self.filesystem.get_file_info(FileSelector(folder))]

    def join(self, folder: str, name: str) -> str:
        return f"{folder.rstrip('/')}/{name}" if folder else name

    def name(self, path: str) -> str:
        return self.prefix + path

    label = name

    def open(self, path: str) -> pa.NativeFile:
        return self.filesystem.open_input_file(path)


Store: TypeAlias = Disk | Remote


def locate(text: str) -> tuple[Store, str]:
    """The store that a path or URI points into, and the path within it."""
    if not (scheme := _URI.match(text)):
        return Disk(), os.path.expanduser(text)
    address, *options = _OPTIONS.split(text, maxsplit=1)
    authority, slash, path = address[scheme.end() :].partition("/")
    user, _, host = authority.rpartition("@")
    public = host if ":" in user else authority
    quoted = urllib.parse.quote(path, safe="/%:=")
    try:
        filesystem, path = _from_uri("?".join([scheme[0] + authority + slash + quoted, *options]))
    except (OSError, ValueError, ImportError, pa.ArrowException) as error:
        reason = str(error).replace(authority, public).rstrip(".")
        raise SketchError(
            f"Cannot open {scheme[0]}{public}{slash}{path}: {reason}. "
            "Check the URI, or copy the files to a local folder."
        ) from None
    # Object stores count the bucket as part of the path.
    in_path = path.partition("/")[0] == public
    return store_of(filesystem, path, scheme[0].lower() + ("" if in_path else public))


def store_of(filesystem: Any, path: str, prefix: str | None = None) -> tuple[Store, str]:
    """The store behind one of pyarrow's filesystems, and the path within it."""
    while filesystem.type_name == "subtree":
        filesystem, path = filesystem.base_fs, filesystem.base_path + path.lstrip("/")
    kind = filesystem.type_name
    if kind == "local":
        return Disk(), path
    return Remote(filesystem, prefix or f"{'gs' if kind == 'gcs' else kind}://"), path


def _from_uri(uri: str) -> tuple[Any, str]:
    from pyarrow.fs import FileSystem

    return FileSystem.from_uri(uri)
