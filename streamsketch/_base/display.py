"""Names, numbers and HTML tables for people. No name from the data can become markup here."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_LONGEST = 80


class Bar(NamedTuple):
    """A cell that shows a share from −1 to 1, or from 0 to 1 unless `signed`."""

    share: float
    signed: bool = False


def printable(text: str) -> str:
    """Spell out control characters: names come from files, and must not drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shortened(name: str, most: int = _LONGEST) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def text(value: str) -> str:
    # Notebooks typeset what stands between dollar signs, but not across elements.
    return html.escape(printable(value)).replace("$", "<span>$</span>")


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    if abs(value) < 1e15 and (value == int(value) or abs(value) >= 1e5):
        return f"{value:,.0f}"
    return f"{value:,.6g}"


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = "") -> str:
    rows = list(rows)
    sides = [_side(value) for value in rows[0]] if rows else ["left"] * len(headers)
    head = "".join(
        f'<th style="text-align:{side}">{text(header)}</th>'
        for header, side in zip(headers, sides, strict=False)
    )
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>\n" for row in rows)
    title = f'<caption style="text-align:left"><b>{text(caption)}</b></caption>' if caption else ""
    return f"<table>{title}<thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>"


def _side(value: Any) -> str:
    return "left" if isinstance(value, str | bool | Bar) else "right"


def _cell(value: Any) -> str:
    if isinstance(value, Bar):
        size = min(abs(value.share), 1.0) * (50 if value.signed else 100)
        start = 0 if not value.signed else 50 - size * (value.share < 0)
        colour = "#d9822b" if value.share < 0 else "#3b7dd8"
        style = f"margin-left:{start:.1f}%;width:{size:.1f}%;height:.8em;background:{colour}"
        return f'<td class="bar"><div style="{style}"></div></td>'
    shown = shortened(str(value)) if isinstance(value, str | bool) else number(value)
    return f'<td style="text-align:{_side(value)}">{text(shown)}</td>'
