"""`streamsketch.csv`."""

import os
from collections.abc import Iterable
from typing import Any

from streamsketch._base.config import whole_number
from streamsketch._base.errors import SketchError
from streamsketch._sources.text.stated import CsvSource, Stated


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
    is_single = isinstance(values, str) or not isinstance(values, Iterable)
    return tuple(str(value).strip() for value in ([values] if is_single else values))
