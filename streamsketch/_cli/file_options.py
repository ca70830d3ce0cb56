"""The flags that state how CSV inputs are written."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from streamsketch._cli.flags import Flag, declare
from streamsketch._cli.options import split_names

# One line for each keyword of `streamsketch.csv`.
CSV_OPTIONS = {
    "delimiter": Flag(str, "CHAR", "The character between fields; 'tab' for a tab."),
    "decimal": Flag(str, "MARK", "The decimal mark: '.' or ','."),
    "header": Flag(bool, None, "Whether the table starts with names."),
    "encoding": Flag(str, "NAME", "Such as cp1251."),
    "skip_rows": Flag(int, "N", "Lines above the table."),
    "na_values": Flag(list[str], "A,B", "Further spellings of a missing value."),
    "text_columns": Flag(list[str], "A,B", "Columns to keep as text."),
}


def reads_csv(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags, and pass them on as part of each of the command's `inputs`."""

    @functools.wraps(command)
    def run(inputs: list[Any], **arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in CSV_OPTIONS}
        stated: dict[str, Any] = {
            name: split_names(value) if isinstance(value, list) else value
            for name, value in given.items()
            if value is not None
        }
        if stated:
            from streamsketch._sources.text.source import csv

            inputs = [csv(path, **stated) for path in inputs]
        command(inputs=inputs, **arguments)

    own = inspect.signature(command).parameters.values()
    return declare(run, own, CSV_OPTIONS, "CSV (detected if left out)")
