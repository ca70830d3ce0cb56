"""Giving a command flags that its own signature does not list."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import typer


@dataclass(frozen=True)
class Flag:
    """One shared option. It defaults to None, so that the library's own default applies."""

    type: Any
    metavar: str | None
    help: str


def declare(
    command: Callable[..., None],
    own: Iterable[inspect.Parameter],
    flags: Mapping[str, Flag],
    panel: str,
) -> Callable[..., None]:
    """Show Typer the parameters `own`, and then `flags` under the heading `panel`."""
    parameters = [*own, *(_parameter(name, flag, panel) for name, flag in flags.items())]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _parameter(name: str, flag: Flag, panel: str) -> inspect.Parameter:
    declared = typer.Option(
        help=flag.help, metavar=flag.metavar, show_default=False, rich_help_panel=panel
    )
    annotation = Annotated[flag.type | None, declared]  # type: ignore[name-defined]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
