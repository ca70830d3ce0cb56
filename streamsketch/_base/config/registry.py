"""The parts that this process knows, by the names that options and files use for them."""

from typing import Any

from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import SketchError

PARTS: dict[str, Any] = {}


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("streamsketch.")


def part_name(part: Any) -> str:
    """The name of a user's part, given as its class or its name, if it is registered."""
    name = part if isinstance(part, str) else getattr(part, "name", None)
    if not isinstance(name, str) or not isinstance(part, str | type):
        raise SketchError(f"A part is a class that extends streamsketch.parts.Part, not {part!r}.")
    known = PARTS.get(name)
    if isinstance(part, type) and (known is None or known.__name__ != part.__name__):
        raise SketchError(
            f"{part.__name__} is not registered. Give it a name of its own, and decorate it with "
            "@streamsketch.parts.register."
        )
    if known is None:
        raise SketchError(unregistered(name))
    if is_built_in(known):
        raise SketchError(f"The part {name!r} is built in, and the other options control it.")
    return name


def part_names(parts: Any) -> tuple[str, ...]:
    return tuple(sorted(set(map(part_name, as_list(parts)))))


def unregistered(name: str) -> str:
    return (
        f"The part {name!r} is not registered. Import the module that defines it first, or pass "
        "--parts MODULE:CLASS on the command line."
    )
