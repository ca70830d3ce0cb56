"""A table of results, printed as Markdown so that it can go straight into the docs."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    title: str
    rows: Sequence[dict[str, str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        widths = {key: max(len(key), *(len(row[key]) for row in self.rows)) for key in self.rows[0]}
        header = {key: key for key in widths}
        rule = {key: "-" * width for key, width in widths.items()}
        table = [
            "| " + " | ".join(row[key].ljust(width) for key, width in widths.items()) + " |"
            for row in (header, rule, *self.rows)
        ]
        return "\n".join([self.title, "", *table, "", *self.notes]).rstrip()
