"""`transform`: data through a saved sketch's answer, into Parquet."""

import sys
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

import streamsketch as ss
from streamsketch._cli.destinations import check_not_input
from streamsketch._cli.inputs import Sources, load_saved
from streamsketch._cli.options import Rank, split_names
from streamsketch._cli.output import counted, print_lines

_APPLIES_TO = {
    "scale": ("pca",),
    "whiten": ("pca",),
    "center": ("qb",),
    "rank": ("pca", "svd", "qb", "leverage"),
    **dict.fromkeys(("target", "features", "ridge"), ("regression",)),
}


def transform(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A saved sketch.")],
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT", help="The rows to transform.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="Parquet to write.")
    ],
    to: Annotated[
        Literal["pca", "svd", "qb", "regression", "leverage"] | None,
        typer.Option(help="Which answer to apply. Default: regression with --target, or else pca."),
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Columns to copy, such as ids.")
    ] = None,
    rank: Rank = None,
    scale: Annotated[bool, typer.Option("--scale", help="pca: unit variance in.")] = False,
    whiten: Annotated[bool, typer.Option("--whiten", help="pca: unit variance out.")] = False,
    center: Annotated[bool, typer.Option("--center", help="qb: subtract the means.")] = False,
    target: Annotated[list[str] | None, typer.Option(metavar="Y", help="What to predict.")] = None,
    features: Annotated[list[str] | None, typer.Option(metavar="A,B", help="From what.")] = None,
    ridge: Annotated[float | None, typer.Option(help="regression: the L2 penalty.")] = None,
    progress: Annotated[bool | None, typer.Option(help="Draw a progress bar.")] = None,
) -> None:
    """Write each row's PCA scores, row of Q, prediction or leverage to Parquet.

    There is one row for each row read, in order. A row that the sketch would drop gets nulls.
    """
    from streamsketch._base.result import exactly, is_coarse
    from streamsketch._cli.transforming import write_transformed

    to = to or ("regression" if target else "pca")
    given = {
        name: v
        for name, v in locals().items()
        if name in _APPLIES_TO and v is not None and v is not False
    }
    if stray := [name for name in given if to not in _APPLIES_TO[name]]:
        raise ss.SketchError(f"--{stray[0]} does not apply to {to}. Leave it out, or change --to.")
    if saved := Sources.of(inputs).saved:
        raise ss.SketchError(f"{saved[0]} is a sketch. Name one sketch first, and then the data.")
    check_not_input(output, [file, *inputs], b"PAR1")
    held = load_saved([file])
    result, function, names = _answer(
        held.sketch() if isinstance(held, ss.Window) else held, to, given
    )
    shown = sys.stderr.isatty() if progress is None else progress
    n_rows, n_null = write_transformed(
        result, function, names, inputs, split_names(keep or []), output, shown
    )
    lines = [f"Wrote {output}: {counted(n_rows, 'row')}."]
    lines += [f"Null, for missing values: {counted(n_null, 'row')}."] * bool(n_null)
    lines += [f"The {to} is approximate, from a random sketch."] * (not result.exact)
    if result.exact and is_coarse(result.precision):
        lines.append(f"The {to} is {exactly(result.precision)}.")
    print_lines(*lines)


def _answer(
    sketch: "ss.Sketch", to: str, options: dict[str, Any]
) -> tuple[Any, Callable[[Any], Any], list[str]]:
    """The result, what it does to rows, and the names of the columns that come out."""
    if to == "regression":
        if "target" not in options:
            raise ss.SketchError("A regression needs --target, the column to predict.")
        named: dict[str, Any] = {
            key: split_names(options[key]) for key in ("target", "features") if key in options
        }
        fit = ss.finalize.regression(sketch, **options | named)
        return fit, fit.predict, [f"predicted_{name}" for name in fit.target]
    result = getattr(ss.finalize, to)(sketch, **options)
    if to == "leverage":
        return result, result.score, ["leverage"]
    prefix = {"pca": "pc", "svd": "sv", "qb": "q"}[to]
    return result, result.transform, [f"{prefix}{number + 1}" for number in range(result.rank)]
