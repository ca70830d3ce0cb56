"""`leverage`: the most unusual rows of some files."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import streamsketch as ss
from streamsketch._base.config import Options
from streamsketch._base.display import number, shortened
from streamsketch._cli.destinations import check_saved_result
from streamsketch._cli.inputs import Sources, sketch_of
from streamsketch._cli.options import AsJson, Inputs, Reading, Save, reads_data
from streamsketch._cli.output import counted, print_heading, print_json, print_lines, print_table

if TYPE_CHECKING:
    from streamsketch._cli.top_rows import TopRows
    from streamsketch.finalize import Leverage

_CELL_WIDTH = 60


@reads_data
def leverage(
    inputs: Inputs,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="How many rows to list.")] = 10,
    rank: Annotated[
        int | None, typer.Option(help="Score within this many leading directions. Default: all.")
    ] = None,
    as_json: AsJson = False,
    save: Save = None,
    *,
    reading: Reading,
) -> None:
    """List the most unusual rows: those of highest leverage.

    The data is scored against any saved sketches among the inputs, and otherwise against itself.
    """
    from streamsketch._cli.top_rows import top_rows

    check_saved_result(save)
    sources = Sources.of(inputs)
    if not sources.data:
        raise ss.SketchError(
            "A sketch does not hold the rows to score. Name the data as well: "
            f"streamsketch leverage {sources.saved[0]} DATA"
        )
    if not sources.saved:
        sources.check_rereadable("leverage without a saved sketch reads the data twice")
    reading = reading.preferring(rank=max(Options.rank, rank or 0))
    sketch = sketch_of(sources.saved or sources.data, reading)
    result = ss.finalize.leverage(sketch, rank)
    found = top_rows(result, sketch._snapshot().fixed.layout, sources.data, top)
    if save is not None:
        result.save(save)
    if as_json:
        print_json(result.to_dict() | found.to_dict())
        return
    print_heading(f"Rank-{result.rank} leverage against a sketch", sketch, result)
    _print_rows(found, result, sketch.n_rows)


def _print_rows(found: "TopRows", result: "Leverage", n_rows: int) -> None:
    passthrough = list(dict.fromkeys(name for row in found.rows for name in row["columns"]))
    cells = [
        [row["file"], str(row["row"]), number(row["score"])]
        + [_cell(row["columns"].get(name)) for name in passthrough]
        for row in found.rows
    ]
    print_table(["file", "row", "score", *passthrough], cells, align="<>>" + "<" * len(passthrough))
    lines = [
        f"Scored {counted(found.n_scored, 'row')}, numbered from 0 in each file. "
        f"The sketch's own rows average {result.rank / n_rows:.3g}."
    ]
    if found.n_dropped:
        lines.append(f"Not scored, for missing values: {counted(found.n_dropped, 'row')}.")
    if result.score_error > 0:
        lines.append(f"A typical score is off by about {100 * result.score_error:.2g}%.")
    print_lines("", *lines)


def _cell(value: Any) -> str:
    return "-" if value is None else shortened(str(value), _CELL_WIDTH)
