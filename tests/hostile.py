"""Column names that something might take for markup, and a way to see that they stayed text."""

from html.parser import HTMLParser

import numpy as np
import pyarrow as pa

NAMES = [
    '<img src=x onerror="alert(1)">',
    "[bold red]a\x1b[2J",
    r"$\nosuch$ or $5",
    "=SUM(A1)",
    "y",
]
SHOWN = [name.replace("\x1b", r"\x1b") for name in NAMES]
TABLE = pa.table(list(np.random.default_rng(0).standard_normal((5, 40))), NAMES)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.pieces = set(), set(), []
        self.feed(html)
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.pieces.append(data)

    @property
    def is_inert(self):
        """No script, nothing fetched, and no pair of dollar signs for a notebook to typeset."""
        active = self.tags & {"img", "script", "link"} or self.attributes & {
            "src",
            "href",
            "onerror",
        }
        return not active and all(piece.count("$") < 2 for piece in self.pieces)
