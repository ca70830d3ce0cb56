"""Where files live: the local disk, or any filesystem of pyarrow's."""

import contextlib
import hashlib
import mmap
import os
import re
import stat
import urllib.parse
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import pyarrow as pa

from streamsketch._base.errors import DataError, SketchError

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# A question mark is a wildcard, unless options follow it.
_OPTIONS = re.compile(r"\?(?=\w+=)")
_WITHIN = "::"


@dataclass(frozen=True)
class Entry:
    """A file or folder, as it was when it was listed."""

    store: "Store"
    path: str
    is_folder: bool
    stamp: tuple[int, int]
    # The columns that its `key=value` folders stand for.
    partition: tuple[tuple[str, pa.Scalar], ...] = ()
    # On the disk, the number that a rename keeps. It is 0 if several names share it.
    inode: int = 0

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
        inode = found.st_ino if found.st_nlink == 1 else 0
        return Entry(self, path, is_folder, (size, found.st_mtime_ns), inode=inode)

    def children(self, folder: str) -> list[Entry]:
        paths = (self.join(folder, name) for name in os.listdir(self._absolute(folder)))
        # A broken link stays in the list, so that its rows are not lost in silence.
        return [self.entry(path) or Entry(self, path, False, (0, 0)) for path in paths]

    def join(self, folder: str, name: str) -> str:
        return os.path.join(folder, name)

    def name(self, path: str) -> str:
        """The one name that all spellings of `path` share."""
        return os.path.realpath(self._absolute(path))

    def former_name(self, path: str) -> str:
        """The name that earlier releases gave it, if that is another."""
        return ""

    def entry_named(self, name: str) -> Entry | None:
        """The inverse of `name`. None also if the name is of another store."""
        with contextlib.suppress(OSError):
            return self.entry(name) if os.path.isabs(name) else None
        return None

    def lacks(self, names: Iterable[str]) -> set[str]:
        """Those of `names` that are this store's, and certainly stand for no file."""
        absent = set()
        for name in filter(os.path.isabs, names):
            try:
                os.stat(name)
            except (FileNotFoundError, NotADirectoryError):
                absent.add(name)
            except (OSError, ValueError):
                continue
        return absent

    def label(self, path: str) -> str:
        return path

    def open(self, path: str) -> pa.NativeFile:
        return pa.OSFile(os.fsencode(self._absolute(path)))

    def mapped(self, path: str) -> mmap.mmap:
        # An Arrow file's `fileno` fails in pyarrow 18.
        with open(self._absolute(path), "rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


@dataclass(frozen=True)
class Remote:
    filesystem: Any
    prefix: str  # What makes a URI of a path. It holds no password and no options.
    # For a filesystem that shows one archive, folder or host: which, and `_WITHIN`.
    root: str = ""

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
        return self.prefix + self.root + path

    label = name

    def former_name(self, path: str) -> str:
        return self.prefix + path if self.root else ""

    def _path_of(self, name: str) -> str | None:
        start = self.prefix + self.root
        return name[len(start) :] if name.startswith(start) else None

    def entry_named(self, name: str) -> Entry | None:
        with contextlib.suppress(OSError):
            return self.entry(path) if (path := self._path_of(name)) else None
        return None

    def lacks(self, names: Iterable[str]) -> set[str]:
        absent: set[str] = set()
        folders: dict[str, dict[str, str]] = {}
        for name in names:
            if path := self._path_of(name):
                folders.setdefault(path.rpartition("/")[0], {})[path.lstrip("/")] = name
            elif self.root and name.startswith(self.prefix):
                # Of another archive, only a local one can be seen to have gone.
                root, within, _ = name[len(self.prefix) :].partition(_WITHIN)
                absent.update([name] if within and Disk().lacks([root]) else [])
        for folder, paths in folders.items():
            with contextlib.suppress(OSError):
                present = self._paths_in(folder, list(paths.values()))
                absent.update(name for path, name in paths.items() if path not in present)
        return absent

    def _paths_in(self, folder: str, names: list[str]) -> set[str]:
        """Which of the files `names` are there, by one request."""
        from pyarrow.fs import FileSelector

        if len(names) == 1:
            path = self._path_of(names[0]) or ""
            return {path.lstrip("/")} if self.entry(path) else set()
        found = self.filesystem.get_file_info(FileSelector(folder, allow_not_found=True))
        return {info.path.lstrip("/") for info in found}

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
    root = _root_of(getattr(getattr(filesystem, "handler", None), "fs", None))
    prefix = prefix or f"{'gs' if kind == 'gcs' else kind}://"
    return Remote(filesystem, prefix, root and root + _WITHIN), path


def _root_of(fs: Any) -> str:
    """What sets one of fsspec's filesystems apart from others of its kind that have its paths."""
    known = getattr(fs, "__dict__", {})
    if "of" in known or "fo" in known:
        archive = known.get("of") or known["fo"]
        path = getattr(archive, "path", None) or getattr(archive, "name", None)
        store = getattr(archive, "fs", None)
        if not isinstance(path, str):
            listed = repr(sorted(fs.find("", detail=True).items()))
            return hashlib.sha256(listed.encode()).hexdigest()[:16]
        if store is None or "file" in store.protocol:
            return os.path.realpath(path)
        return store.unstrip_protocol(path).split("?")[0]
    if isinstance(known.get("path"), str) and "fs" in known:
        return "/".join(filter(None, [_root_of(known["fs"]), known["path"]]))
    return known["host"] if isinstance(known.get("host"), str) else ""


def _from_uri(uri: str) -> tuple[Any, str]:
    from pyarrow.fs import FileSystem

    return FileSystem.from_uri(uri)


def unreadable(label: str, error: Exception) -> DataError:
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    reason = " ".join(reason.split())[:300].rstrip(".")
    return DataError(f"Cannot read {label}: {reason}. Repair or replace it, or leave it out.")
