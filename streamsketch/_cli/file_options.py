"""The flags that state how CSV inputs are written."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from streamsketch._cli.options import split_names

# One line for each keyword of `streamsketch.csv`: type, placeholder and help.
CSV_OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "delimiter": (str, "CHAR", "What parts the fields; 'tab' for a tab."),
    "decimal": (str, "MARK", "The decimal mark: '.' or ','."),
    "header": (bool, None, "Whether the table starts with names."),
    "encoding": (str, "NAME", "Such as cp1251."),
    "skip_rows": (int, "N", "Lines above the table."),
    "na_values": (list[str], "A,B", "Further spellings of a gap."),
    "text_columns": (list[str], "A,B", "Columns to keep as text."),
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
            from streamsketch._drivers.csv_source import csv

            inputs = [csv(path, **stated) for path in inputs]
        command(inputs=inputs, **arguments)

    own = inspect.signature(command).parameters.values()
    parameters = [*own, *(_parameter(name, *option) for name, option in CSV_OPTIONS.items())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(name: str, kind: Any, metavar: str | None, text: str) -> inspect.Parameter:
    declared = typer.Option(
        help=text, metavar=metavar, show_default=False, rich_help_panel="CSV (detected if left out)"
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, declared],
    )
