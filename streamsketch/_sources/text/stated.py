"""What a user says about a CSV file. Whatever is left unsaid is detected."""

import codecs
import os
from dataclasses import dataclass

from streamsketch._base.errors import SketchError

STANDARD_INPUT = "-"
# Ends a piece of advice. The command line, which has flags instead, leaves it out.
IN_CSV = " in streamsketch.csv"


@dataclass(frozen=True)
class Stated:
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    na_values: tuple[str, ...] = ()
    text_columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.delimiter is not None and not is_delimiter(self.delimiter):
            raise SketchError(
                f"delimiter must be a tab, a space or a punctuation mark, not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise SketchError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.header, bool | None):
            raise SketchError(f"header must be True or False, not {self.header!r}.")
        if self.encoding is not None and not _is_encoding(self.encoding):
            raise SketchError(
                f"{self.encoding!r} is not a text encoding. Name one such as 'utf-8' or 'cp1251'."
            )


@dataclass(frozen=True)
class CsvSource:
    """A path, and how to read the text files that it stands for."""

    path: str
    stated: Stated

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.path


def is_standard_input(item: object) -> bool:
    # Not for a `Path`, which turns "./-", the way to name such a file, into "-".
    return isinstance(item, str | CsvSource) and os.fspath(item) == STANDARD_INPUT


def is_delimiter(mark: object) -> bool:
    return isinstance(mark, str) and len(mark) == 1 and mark in ",;\t| :~^!#&*/=@\x01\x1f"


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
        codecs.getincrementaldecoder(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
