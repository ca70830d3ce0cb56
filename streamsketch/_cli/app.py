"""The list of commands, with the examples that their help shows."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from streamsketch import __version__
from streamsketch._cli.commands import (
    cx,
    files,
    kafka,
    leverage,
    low_rank,
    precompile,
    regress,
    report,
    stats,
    transform,
)
from streamsketch._cli.options import reads_csv


def _without_flag_types(parameters: list[Any]) -> list[Any]:
    # Typer shows `<bool>` beside a flag, even its own, as if the flag took a value.
    for parameter in parameters:
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    add_completion=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _examples(*lines: str) -> str:
    # Typer joins the lines of a paragraph, so each example is a paragraph.
    return "\n\n".join(["[bold]Examples[/bold]", *(f"streamsketch {line}" for line in lines)])


def _add(panel: str, command: Callable[..., None], *examples: str) -> None:
    if command not in (kafka.kafka, files.merge, files.info, precompile.precompile):
        command = reads_csv(command)
    app.command(cls=_Command, epilog=_examples(*examples), rich_help_panel=panel)(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"streamsketch {__version__}")
        raise typer.Exit


@app.callback(epilog=_examples("sketch events/ -o events.sketch", "pca events.sketch --rank 5"))
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Read data once into a small sketch, then compute PCA, regressions and more from it.

    QB approximates the data by the product of two thin matrices, Q and B.
    CX approximates it by a few of its own columns, C, times a matrix of weights, X.
    """


_FILES, _QUESTIONS = "Sketch files", "Questions, of data or of saved sketches"

_add(
    _FILES,
    files.sketch,
    "sketch events/ -o events.sketch --rank 50 --exclude id,label",
    "sketch events.sketch today.parquet -o events.sketch",
    "sketch events/ -o events.sketch --checkpoint partial.sketch",
    "sketch landing/ -o landing.sketch --follow",
)
_add(
    _FILES,
    kafka.kafka,
    "kafka events --bootstrap localhost:9092 --checkpoint state/",
    "kafka events --config client.properties --checkpoint hour/ --window 1h --step 5m",
    "kafka shop.orders --config client.properties --checkpoint orders/ --format debezium",
)
_add(_FILES, files.merge, "merge worker-1.sketch worker-2.sketch -o all.sketch")
_add(_FILES, files.info, "info events.sketch")
_add(
    _QUESTIONS,
    stats.stats,
    "stats events/",
    "stats sales.csv --decimal ,",
    "stats events.sketch --json",
)
_add(_QUESTIONS, low_rank.qb, "qb events/ --rank 10", "qb events.sketch --tol 0.1")
_add(_QUESTIONS, low_rank.svd, "svd events/ --rank 10", "svd events.sketch --json")
_add(
    _QUESTIONS,
    low_rank.pca,
    "pca events/ --rank 5 --scale --save pca.result",
    "pca worker-*.sketch --json",
)
_add(_QUESTIONS, cx.cx, "cx events/ --count 10", "cx events.sketch --count 5 --center")
_add(
    _QUESTIONS,
    regress.regress,
    "regress flights/ --target arr_delay --features dep_delay,distance",
    "regress panel/ --target sales --features price --absorb firm,year --cluster firm",
    "regress visits/ --target bought --family binomial --errors robust",
    "regress events.sketch --target price --ridge 10",
)
_add(
    _QUESTIONS,
    leverage.leverage,
    "leverage events/ --top 20 --exclude id",
    "leverage events.sketch today.parquet --top 5 --rank 10",
)
_add(_QUESTIONS, report.report, "report events/ -o report.html --scale")
_add(
    _QUESTIONS,
    transform.transform,
    "transform events.sketch today.parquet -o scores.parquet --keep id --rank 5",
    "transform events.sketch today.parquet -o prices.parquet --keep id --target price",
    "transform pca.result today.parquet -o scores.parquet --keep id",
)
_add("Set-up", precompile.precompile, "precompile", "precompile float32 int16")
