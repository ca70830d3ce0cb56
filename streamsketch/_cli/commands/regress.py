"""`regress`: least squares of some columns on others."""

from dataclasses import replace
from typing import Annotated, Literal

import typer

import streamsketch as ss
from streamsketch._base.config import Options
from streamsketch._base.errors import suggestion
from streamsketch._cli.inputs import Sources, sketch_of
from streamsketch._cli.options import AsJson, Inputs, Reading, reads_data, split_names
from streamsketch._cli.output import print_json, print_lines

_ASKS_FOR_RANDOM_SKETCH = {"range_size", "embedding_size", "operator"}


@reads_data
def regress(
    inputs: Inputs,
    target: Annotated[list[str], typer.Option(metavar="Y", help="Column, or columns, to predict.")],
    features: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns to predict from. Default: all the others."),
    ] = None,
    intercept: Annotated[bool, typer.Option(help="Fit a constant term.")] = True,
    ridge: Annotated[float, typer.Option(help="L2 penalty: scikit-learn's alpha.")] = 0.0,
    method: Annotated[
        Literal["sketch", "sample"],
        typer.Option(help="Solve on the sketch, or on the rows that --sample-size keeps."),
    ] = "sketch",
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Linear or ridge regression, with standard errors.

    Given data, it reads only the columns that it needs, and is exact if memory allows.
    """
    targets = split_names(target)
    predictors = None if features is None else split_names(features)
    sources = Sources.of(inputs)
    if not sources.saved:
        reading = _tailored(reading, sources.data, targets, predictors)
    result = ss.finalize.regression(
        sketch_of(inputs, reading),
        targets[0] if len(targets) == 1 else targets,
        predictors,
        intercept=intercept,
        ridge=ridge,
        method=method,
    )
    if as_json:
        print_json(result.to_dict())
    else:
        print_lines(*result.summary().split("\n"))


def _tailored(
    reading: Reading, data: list[str], targets: list[str], features: list[str] | None
) -> Reading:
    """Read only the model's columns, so other missing values drop no rows; be exact if it fits."""
    from streamsketch._columns.arrow.structs import unnested, with_parents
    from streamsketch._columns.levels import levels_of, with_levels
    from streamsketch._columns.selection import infer_layout
    from streamsketch._sources.find import find_files

    file = next((file for file in find_files(data) if file.splits()), None)
    if file is None:
        return reading
    if (options := Options.checked_but_for_levels(**reading.options)).open_categories:
        options = with_levels(options, lambda keys: levels_of(data, keys))
        found = options.to_json()["categories"]
        reading = replace(reading, given=reading.given | {"categories": found})
    head = file.outline()
    wanted = features if features is not None else reading.given.get("columns")
    if wanted is not None:
        known = with_parents(unnested(head).schema.names)
        names = (_input_column(name, known, file.label) for name in [*wanted, *targets])
        reading = replace(reading, given=reading.given | {"columns": list(dict.fromkeys(names))})
    if reading.given.keys() & _ASKS_FOR_RANDOM_SKETCH:
        return reading
    layout = infer_layout(head, Options.checked(**reading.options), file.label)
    return reading.preferring(exact=True) if _fits_exactly(layout.width) else reading


def _input_column(name: str, known: tuple[str, ...], where: str) -> str:
    """The column of the file that holds `name`: `v` for `v[3]`, `v=a` or `v#3`."""
    for column in (name, name.rpartition("[")[0], name.partition("=")[0], name.rpartition("#")[0]):
        if column in known:
            return column
    raise ss.DataError(f"{where} has no column {name!r}. {suggestion(name, known)}")


def _fits_exactly(width: int) -> bool:
    from streamsketch._sketch.methods import choose_sizes

    try:
        choose_sizes(Options(exact=True), width)
    except ss.SketchError:
        return False
    return True
