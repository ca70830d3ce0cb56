"""Sketch files. `docs/format.md` describes the format."""

from streamsketch._storage.container import is_sketch_file, write_atomically
from streamsketch._storage.files import FORMAT_VERSION, decode, encode, read, saved_files

__all__ = [
    "FORMAT_VERSION",
    "decode",
    "encode",
    "is_sketch_file",
    "read",
    "saved_files",
    "write_atomically",
]
