"""`regress`: least squares of some columns on others."""

from dataclasses import replace
from typing import Annotated, Literal

import typer

import streamsketch as ss
from streamsketch._base.errors import suggestion
from streamsketch._cli.destinations import check_saved_result
from streamsketch._cli.inputs import Sources, sketch_of
from streamsketch._cli.options import AsJson, Inputs, Reading, Save, reads_data, split_names
from streamsketch._cli.output import print_json, print_lines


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
    save: Save = None,
    *,
    reading: Reading,
) -> None:
    """Linear or ridge regression, with standard errors.

    Given data, it reads only the columns that it needs, and is exact if memory allows.
    """
    check_saved_result(save)
    targets = split_names(target)
    predictors = None if features is None else split_names(features)
    sources = Sources.of(inputs)
    if not sources.saved:
        reading = _tailored(reading, sources.data, targets, predictors)
    result = ss.finalize.regression(
        sketch_of(inputs, reading, "regression"),
        targets[0] if len(targets) == 1 else targets,
        predictors,
        intercept=intercept,
        ridge=ridge,
        method=method,
    )
    if save is not None:
        result.save(save)
    if as_json:
        print_json(result.to_dict())
    else:
        print_lines(*result.summary().split("\n"))


def _tailored(
    reading: Reading, data: list[str], targets: list[str], features: list[str] | None
) -> Reading:
    """Read only the model's columns, so that other missing values drop no rows."""
    from streamsketch._columns.arrow.structs import unnested, with_parents
    from streamsketch._columns.selection import input_names
    from streamsketch._sources.find import find_files

    wanted = features if features is not None else reading.given.get("columns")
    file = next((file for file in find_files(data) if file.splits()), None)
    if wanted is None and file is not None:
        present, offered = input_names(file.outline())
        # A label or an annotation is not among the columns unless it is named.
        if set(present).difference(offered).intersection(targets):
            wanted = list(offered)
    if wanted is None or file is None:
        return reading
    known = with_parents(unnested(file.outline()).schema.names)
    names = (_input_column(name, known, file.label) for name in [*wanted, *targets])
    return replace(reading, given=reading.given | {"columns": list(dict.fromkeys(names))})


def _input_column(name: str, known: tuple[str, ...], where: str) -> str:
    """The column of the file that holds `name`: `v` for `v[3]`, `v=a` or `v#3`."""
    for column in (name, name.rpartition("[")[0], name.partition("=")[0], name.rpartition("#")[0]):
        if column in known:
            return column
    raise ss.DataError(f"{where} has no column {name!r}. {suggestion(name, known)}")
