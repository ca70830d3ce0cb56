"""Putting a group's results into the docs, between its markers."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "performance.md"


def write_section(name: str, text: str) -> None:
    """A group that the page has no markers for is left out."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    PAGE.write_text(pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", PAGE.read_text()))
