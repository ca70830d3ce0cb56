"""Tables and JSON on standard output."""

import datetime
import json
import sys
from collections.abc import Iterable, Sequence, Sized
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from streamsketch._base.display import printable

if TYPE_CHECKING:
    from streamsketch import Groups, Sketch, Window

_UNLIMITED_WIDTH = 10_000
# Rich takes about a millisecond a row, and the statistics of groups can have millions.
_MOST_FOLDED_ROWS = 1000


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shape(sketch: "Sketch | Window | Groups") -> str:
    groups = f" in {counted(len(sketch), 'group')}" if isinstance(sketch, Sized) else ""
    return f"{counted(sketch.n_rows, 'row')} x {counted(len(sketch.columns), 'column')}{groups}"


def print_heading(title: str, sketch: "Sketch | Groups", result: Any = None) -> None:
    """Without a `result`, for figures that every sketch holds exactly."""
    from streamsketch._base.result import exactly

    kind = "exact"
    if result is not None:
        kind = exactly(result.precision) if result.exact else "approximate, from a random sketch"
    print_lines(f"{title} of {shape(sketch)} ({kind})")


def print_error(relative_error: float, *, estimated: bool) -> None:
    print_lines("", f"Relative error: {relative_error:.4g}{' (estimated)' if estimated else ''}")


def print_lines(*lines: str) -> None:
    # Flushing here lets Typer see a closed pipe, which it treats as a quiet exit.
    print(*map(printable, lines), sep="\n", flush=True)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], *, align: str) -> None:
    """Print a table. `align` has a character a column: `<` for text, `>` for numbers."""
    if len(rows := list(rows)) > _MOST_FOLDED_ROWS:
        _print_long_table([headers, *rows], align)
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header, side in zip(headers, align, strict=True):
        # Folding keeps every digit on a narrow terminal, where Rich would cut them off.
        table.add_column(Text(header), justify="left" if side == "<" else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    with console.capture() as capture:
        console.print(table)
    print("", *(line.rstrip() for line in capture.get().splitlines()), sep="\n", flush=True)


def _print_long_table(rows: list[Sequence[str]], align: str) -> None:
    columns = [list(map(printable, cells)) for cells in zip(*rows, strict=True)]
    for cells, side in zip(columns, align, strict=True):
        width = max(map(len, cells))
        cells[:] = [f"{cell:{side}{width}}" for cell in cells]
    header, *lines = map("   ".join, zip(*columns, strict=True))
    rule = ("─" if "utf" in sys.stdout.encoding.lower() else "-") * len(header)
    print("", header.rstrip(), rule, *map(str.rstrip, lines), sep="\n", flush=True)


def print_json(value: Any) -> None:
    """A group's key may be a date, which becomes ISO text."""
    print(json.dumps(value, allow_nan=False, default=datetime.date.isoformat), flush=True)
