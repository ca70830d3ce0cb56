"""From paths, URIs and datasets to Arrow batches that know their file and their first row."""

from streamsketch._sources.file import File, Piece
from streamsketch._sources.find import find_files, has_standard_input, is_path_like
from streamsketch._sources.reading import read_pieces

__all__ = ["File", "Piece", "find_files", "has_standard_input", "is_path_like", "read_pieces"]
