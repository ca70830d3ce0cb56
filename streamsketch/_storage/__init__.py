"""Sketch files. `docs/format.md` describes the format."""

from streamsketch._storage.container import is_sketch_file, write_atomically
from streamsketch._storage.states import FORMAT_VERSION, decode, encode, read

__all__ = ["FORMAT_VERSION", "decode", "encode", "is_sketch_file", "read", "write_atomically"]
