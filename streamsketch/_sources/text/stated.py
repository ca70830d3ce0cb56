"""What a user says about a CSV file. Whatever is left unsaid is detected."""

import codecs
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from streamsketch._base.config.checks import as_list, whole_number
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


def csv(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    na_values: str | float | Iterable[str | float] = (),
    text_columns: str | Iterable[str] = (),
) -> os.PathLike[str]:
    """A path, with a statement of how its CSV is written. Use it wherever a path goes.

    A plain path is enough unless a message asks for more: what is left out here is detected.

    Parameters
    ----------
    path
        A file, folder, glob or URI, or "-" for standard input.
    delimiter
        The character between fields.
    decimal
        "." or ",". The other one may then set off thousands.
    header
        Whether the table starts with names. Without them, columns are x0, x1, ...
    encoding
        One of Python's codecs, such as "cp1251".
    skip_rows
        The number of lines above the table, blank ones included.
    na_values
        Further spellings of a missing value.
    text_columns
        Columns to keep as they are written, such as postal codes.

    Examples
    --------
    >>> import pathlib, tempfile, streamsketch as ss
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("2023;2024\\n1.200;1.350\\n")
    ...     ss.ingest(ss.csv(path, header=True, decimal=",")).n_rows
    1
    """
    if not isinstance(path, str | os.PathLike):
        raise SketchError(
            f"csv takes one path, not {type(path).__name__}. For several, make a list of calls."
        )
    stated = Stated(
        "\t" if delimiter in ("\\t", "tab") else delimiter,
        decimal,
        header,
        encoding,
        None if skip_rows is None else whole_number("skip_rows", skip_rows, 0),
        _texts(na_values),
        _texts(text_columns),
    )
    return CsvSource(os.fsdecode(path), stated)


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(str(value).strip() for value in as_list(values))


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
