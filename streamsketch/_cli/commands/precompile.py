"""`streamsketch precompile`."""

from typing import Annotated

import typer

import streamsketch as ss


def precompile(
    dtypes: Annotated[
        list[str] | None,
        typer.Argument(metavar="TYPE", help="Column types. Default: the five most common."),
    ] = None,
) -> None:
    """Compile the kernels ahead of time, as in the build of an image."""
    if dtypes:
        ss.precompile(dtypes)
    else:
        ss.precompile()
