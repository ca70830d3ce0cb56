"""From what the user names to a list of files."""

import os
import sys
from collections.abc import Iterator
from typing import Any

from streamsketch._base.errors import SketchError
from streamsketch._sources.file import File
from streamsketch._sources.formats import file_for
from streamsketch._sources.stores import locate
from streamsketch._sources.text.standard_input import StandardInput
from streamsketch._sources.text.stated import CsvSource, Stated, is_standard_input
from streamsketch._sources.walk import expand


def is_dataset(data: Any) -> bool:
    # Nobody can hold a dataset without having imported its module.
    module = sys.modules.get("pyarrow._dataset")
    return module is not None and isinstance(data, module.Dataset)


def is_in_memory_dataset(data: Any) -> bool:
    return is_dataset(data) and isinstance(data, sys.modules["pyarrow._dataset"].InMemoryDataset)


def is_path_like(data: Any) -> bool:
    """Whether `data` is a path, URI or dataset, or a non-empty list or tuple of them."""
    items = data if isinstance(data, list | tuple) else (data,)
    return bool(items) and all(isinstance(i, str | os.PathLike) or is_dataset(i) for i in items)


def has_standard_input(data: Any) -> bool:
    return any(map(is_standard_input, data if isinstance(data, list | tuple) else (data,)))


def find_files(data: Any) -> list[File]:
    """The files that `data` stands for, in its order. A file that is named twice comes once."""
    items = data if isinstance(data, list | tuple) else (data,)
    if not items:
        raise SketchError("The list of files is empty. Name a file, a folder or a glob.")
    files: list[File] = []
    seen: set[str] = set()
    for item in items:
        if is_dataset(item):
            from streamsketch._sources.datasets import dataset_files

            # Fragments may be different parts of one file. The ledger skips true repeats.
            files += dataset_files(item)
            continue
        for file in _named_by(item):
            if file.name not in seen:
                seen.add(file.name)
                files.append(file)
    return files


def _named_by(path: Any) -> Iterator[File]:
    stated = path.stated if isinstance(path, CsvSource) else None
    if is_standard_input(path):
        yield StandardInput.current(stated or Stated())
        return
    for entry in expand(*locate(os.fsdecode(path))):
        yield file_for(entry, stated)
