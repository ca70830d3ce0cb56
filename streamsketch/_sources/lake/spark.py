"""The output of a Spark streaming query, whose `_spark_metadata` lists the committed files."""

import json
import re
import urllib.parse

from streamsketch._base.errors import DataError
from streamsketch._sources.stores import Store

_BATCH = re.compile(r"([0-9]+)(\.compact)?")


def committed_names(store: Store, folder: str) -> set[str]:
    """Their base names, each of which holds a UUID. Other files are what failed tasks left."""
    try:
        logs = store.children(store.join(folder, "_spark_metadata"))
        found = [(_BATCH.fullmatch(log.base_name), log) for log in logs]
        batches = sorted((int(m[1]), bool(m[2]), log.path) for m, log in found if m)
        # A compact batch repeats all that came before it.
        first = max((number for number, is_compact, _ in batches if is_compact), default=0)
        paths = {number: path for number, _, path in batches if number >= first}
        if len(paths) != max(paths, default=-1) - first + 1:
            raise ValueError("a batch is missing")
        return {name for path in paths.values() for name in _names_in(store, path)}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(
            f"Cannot read Spark's _spark_metadata in {store.label(folder)}: {error}. "
            "Without it the committed files are unknown. Read the folder through Spark."
        ) from error


def _names_in(store: Store, path: str) -> list[str]:
    with store.open(path) as stream:
        version, *lines = stream.read().decode().splitlines()
    if version != "v1":
        raise ValueError(f"its version is {version[:20]!r}")
    files = [json.loads(line) for line in lines if line]
    if any(file.get("action", "add") != "add" for file in files):
        raise ValueError("it removes files")
    return [urllib.parse.unquote(file["path"].rpartition("/")[2]) for file in files]
