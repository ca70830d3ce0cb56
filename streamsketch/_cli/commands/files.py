"""`sketch`, `merge` and `info`: the commands that make and describe sketch files."""

import os
from typing import Annotated, Any

import typer
from rich.filesize import decimal

import streamsketch as ss
from streamsketch._cli.inputs import Sources, check_output, load_saved
from streamsketch._cli.options import AsJson, Inputs, Reading, reads_data
from streamsketch._cli.output import print_json, print_lines, print_table, shape

_NAMES_SHOWN = 12

Output = Annotated[
    str, typer.Option("--output", "-o", metavar="FILE", help="Where to save the sketch.")
]


@reads_data
def sketch(inputs: Inputs, output: Output, as_json: AsJson = False, *, reading: Reading) -> None:
    """Read data once, and save its sketch.

    A saved sketch among the inputs is extended: files that it already holds are skipped.
    """
    check_output(output)
    _save(Sources.of(inputs).sketch(reading), output, as_json)


def merge(
    files: Annotated[list[str], typer.Argument(metavar="FILE", help="Saved sketches.")],
    output: Output,
    as_json: AsJson = False,
) -> None:
    """Add sketches of different rows into one."""
    check_output(output)
    _save(load_saved(files), output, as_json)


def info(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A saved sketch.")],
    as_json: AsJson = False,
) -> None:
    """Show what a saved sketch holds, and the options that made it."""
    saved = load_saved([file])
    facts = saved.info()
    if as_json:
        print_json(facts)
        return
    options = facts.pop("options")
    print_lines(f"{file}: a sketch of {shape(saved)}")
    for title, values in (("field", facts), ("option", options)):
        print_table([title, "value"], [(k, _show(v)) for k, v in values.items()], align="<<")


def _save(result: "ss.Sketch", path: str, as_json: bool) -> None:
    result.save(path)
    if as_json:
        print_json(result.info())
    else:
        print_lines(
            f"Saved a sketch of {shape(result)} to {path} ({decimal(os.stat(path).st_size)})."
        )


def _show(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        shown, hidden = ", ".join(map(str, value[:_NAMES_SHOWN])), len(value) - _NAMES_SHOWN
        return f"{shown} and {hidden:,} more" if hidden > 0 else shown or "-"
    return "-" if value is None else str(value)
