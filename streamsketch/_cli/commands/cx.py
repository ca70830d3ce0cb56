"""`cx`: the real columns that best stand for the rest."""

from typing import Annotated, Literal

import typer

import streamsketch as ss
from streamsketch._base.config import Options
from streamsketch._cli.destinations import check_saved_result
from streamsketch._cli.inputs import sketch_of
from streamsketch._cli.options import AsJson, Center, Inputs, Reading, Save, reads_data
from streamsketch._cli.output import print_error, print_heading, print_json, print_table


@reads_data
def cx(
    inputs: Inputs,
    count: Annotated[int, typer.Option(min=1, help="How many columns to choose.")],
    rank: Annotated[
        int | None,
        typer.Option(help="The rank of the leverage scores. Default: the sketch's."),
    ] = None,
    method: Annotated[
        Literal["greedy", "leverage", "norm"],
        typer.Option(help="Take the best column each time, or draw by leverage or squared norm."),
    ] = "greedy",
    center: Center = False,
    as_json: AsJson = False,
    save: Save = None,
    *,
    reading: Reading,
) -> None:
    """Choose a few of the data's own columns, C, and weights X so that the data ≈ CX."""
    check_saved_result(save)
    sketch = sketch_of(inputs, reading.preferring(rank=max(Options.rank, count, rank or 0)))
    result = ss.finalize.cx(sketch, count, rank=rank, method=method, center=center)
    if save is not None:
        result.save(save)
    if as_json:
        print_json(result.to_dict())
        return
    print_heading("CX", sketch, result)
    chosen = zip(result.columns, result.indices, strict=True)
    rows = [(str(place), name, str(index)) for place, (name, index) in enumerate(chosen, 1)]
    print_table(["#", "column", "index"], rows, align="><>")
    print_error(result.relative_error, estimated=not result.exact)
