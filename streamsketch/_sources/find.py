"""From what the user names to a list of files."""

import os
import sys
from collections.abc import Iterator
from typing import Any

from streamsketch._errors import SketchError
from streamsketch._sources.file import File
from streamsketch._sources.formats import file_for
from streamsketch._sources.stores import locate
from streamsketch._sources.walk import expand


def is_dataset(data: Any) -> bool:
    # Nobody can hold a dataset without having imported its module.
    module = sys.modules.get("pyarrow._dataset")
    return module is not None and isinstance(data, module.Dataset)


def is_path_like(data: Any) -> bool:
    """Whether `data` is a path, URI or dataset, or a non-empty list or tuple of them."""
    items = data if isinstance(data, list | tuple) else (data,)
    return bool(items) and all(isinstance(i, str | os.PathLike) or is_dataset(i) for i in items)


def find_files(data: Any) -> list[File]:
    """The files that `data` stands for, in its order. A file that is named twice comes once."""
    items = data if isinstance(data, list | tuple) else (data,)
    if not items:
        raise SketchError("The list of files is empty. Name a file, a folder or a glob.")
    return list(_files(items))


def _files(items: Any) -> Iterator[File]:
    seen: set[str] = set()
    for item in items:
        if is_dataset(item):
            from streamsketch._sources.datasets import dataset_files

            # Fragments may be different parts of one file. The ledger skips true repeats.
            yield from dataset_files(item)
            continue
        for entry in expand(*locate(os.fsdecode(item))):
            if (file := file_for(entry)).name not in seen:
                seen.add(file.name)
                yield file
