"""The flags and the summary that `kafka` and `sketch --follow` share."""

from typing import Annotated, Any

import typer

_NOTEWORTHY = {
    "n_tombstones": "Tombstones",
    "n_waiting": "Files not yet read",
    "n_dropped": "Rows dropped for missing values",
    "n_late": "Rows too late for the window",
    "n_lost": "Offsets lost to retention",
}


def time_option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="Time")


WindowSpan = Annotated[str | None, time_option("SPAN", "Keep only the latest rows, such as 1h.")]
Step = Annotated[str | None, time_option("SPAN", "The window moves in steps of this.")]
HalfLife = Annotated[str | None, time_option("SPAN", "Halve the weight of rows this old.")]
TimeUnit = Annotated[str | None, time_option("UNIT", "Of numeric times: s, ms, us or ns.")]


def span(text: str | None) -> float | str | None:
    """A bare number is seconds."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def noteworthy(counts: dict[str, int], bad: str) -> list[str]:
    """A line for each count of things left out. `bad` says what `n_bad` counts."""
    labels = {"n_bad": bad} | _NOTEWORTHY
    return [f"{label}: {counts[name]:,}" for name, label in labels.items() if counts.get(name)]
