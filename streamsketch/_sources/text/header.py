"""Telling the title, the header and the first row of data apart."""

import itertools
import re
from collections import Counter
from collections.abc import Collection

from streamsketch._base.errors import DataError
from streamsketch._sources.text.records import Record
from streamsketch._sources.text.spelling import amount_of, is_number, is_quantity
from streamsketch._sources.text.stated import IN_CSV, Stated

# The name under which a dataframe's index is known to be no data.
INDEX = "__index_level_0__"
# A wide table shows its layout in these as well as in all.
JUDGED_COLUMNS = 1000


def _has_number(row: Record) -> bool:
    return any(is_number(field) or amount_of(field) for field in row.fields[:JUDGED_COLUMNS])


def usual_width(rows: list[Record]) -> int:
    with_numbers = list(filter(_has_number, rows))
    # A title may hold a number too, so the rows nearer the end win a tie.
    counts = Counter(len(row.fields) for row in reversed(with_numbers or rows))
    headed = Counter(len(row.fields) for row in rows)
    return max(counts, key=lambda width: (counts[width], headed[width]))


def find_header(
    rows: list[Record], stated: Stated, na_values: Collection[str], label: str
) -> tuple[list[str], int]:
    """The columns' names, and the position in `rows` of the first row of data."""
    width = usual_width(rows)
    if stated.header is False:
        return _names([""] * len(rows[0].fields)), 0
    full = [row.fields for row in rows if len(row.fields) == width]
    columns = enumerate(zip(*full, strict=True))
    found = (at for at, values in columns if _is_numeric(values, na_values))
    numeric = list(itertools.islice(found, JUDGED_COLUMNS))

    def tally(row: Record) -> tuple[list[str], int]:
        """The numbers, and the count of words, in the columns that hold numbers."""
        values = [v for at in numeric for v in row.fields[at : at + 1] if v not in na_values]
        numbers = list(filter(is_quantity, values))
        return numbers, len(values) - len(numbers)

    def is_data(row: Record) -> bool:
        numbers, words = tally(row)
        return len(row.fields) == width and bool(numbers) and not words

    # A title may be a label and a number, such as "Year,2024,,", which would pass for data.
    top = next((at for at, row in enumerate(rows) if any(row.fields[2:]) or not row.fields[0]), 0)
    is_named = len(rows[top].fields) == width and tally(rows[top])[1] == len(numeric) > 1
    if top and is_named and stated.skip_rows is None and all(rows[top].fields[1:]):
        return _names(rows[top].fields), top + 1

    first = next((at for at, row in enumerate(rows) if is_data(row)), len(rows))
    is_padded = not any(fields[-1] for fields in full)
    fitting = [
        at
        for at, row in enumerate(rows[:first])
        if _fits(row.fields, width, is_padded) and (tally(row)[1] or not numeric)
    ]
    if stated.skip_rows is not None:
        fitting = [0] if stated.header or 0 in fitting else []
    if not fitting:
        _check_first_width(rows, width, label)
        numbers, fields = tally(rows[0])[0], rows[0].fields
        if stated.header or (not fields[0] and len(fields) > 2 and _counts_up(fields[1:])):
            return _names(fields), 1
        if _are_labels(numbers):
            raise _ambiguous(label, rows[0])
        return _names([""] * width), 0

    worded = [at for at in fitting if not tally(rows[at])[0]] or fitting[:1]
    fullest = max(worded, key=lambda at: sum(map(bool, rows[at].fields)))
    at = min(fullest, next((at for at in fitting if not _is_title(rows[at], rows[fullest])), first))
    numbers, words = tally(rows[at])
    if not stated.header and len(numbers) >= max(1, words) and not _are_labels(numbers):
        raise _ambiguous(label, rows[at])
    fields = rows[at].fields
    return _names([*fields, ""][:width] if _fits(fields, width, is_padded) else fields), at + 1


def _is_numeric(values: tuple[str, ...], na_values: Collection[str]) -> bool:
    # From the first number on, since titles and the header may outnumber a short file's rows.
    filled = [is_quantity(value) for value in values if value not in na_values]
    body = list(itertools.dropwhile(lambda is_one: not is_one, filled))
    return bool(body) and 2 * sum(body) >= len(body) and len(filled) - len(body) <= len(body) + 6


def _fits(fields: list[str], width: int, is_padded: bool) -> bool:
    """A delimiter at the end of a line may be in the header alone, or in the rows alone."""
    if len(fields) < width:
        return is_padded and len(fields) == width - 1
    return not any(fields[width:])


def _is_title(row: Record, header: Record) -> bool:
    filled = sum(map(bool, row.fields))
    return bool(row.fields[0]) and not row.fields[-1] and filled < sum(map(bool, header.fields))


def _check_first_width(rows: list[Record], width: int, label: str) -> None:
    if len(rows[0].fields) == width:
        return
    other = next(row for row in rows if len(row.fields) == width)
    raise DataError(
        f"{label}: line {rows[0].line:,} has {len(rows[0].fields):,} field(s) and line "
        f"{other.line:,} has {width:,}, so the first is neither a header nor a row of this table. "
        f"Repair it; or pass over a title with skip_rows={other.line - 1}; or, if these commas "
        f'are decimal marks, set delimiter=";"{IN_CSV}.'
    )


def _counts_up(values: list[str]) -> bool:
    return len(values) > 1 and values == [str(count) for count in range(len(values))]


def _are_years(values: list[str]) -> bool:
    are_years = all(re.fullmatch("(19|20)[0-9]{2}", value) for value in values)
    return len(values) > 1 and are_years and sorted(set(values)) in (values, values[::-1])


def _are_labels(values: list[str]) -> bool:
    return _counts_up(values) or _are_years(values)


def _ambiguous(label: str, row: Record) -> DataError:
    shown = ", ".join(row.fields[:6])[:80]
    return DataError(
        f"{label}, line {row.line:,} ({shown}) could be the columns' names or a row of data. "
        f"Say which with header=True or header=False{IN_CSV}."
    )


def _names(fields: list[str]) -> list[str]:
    names = [" ".join(field.split("\n")) or f"x{at}" for at, field in enumerate(fields)]
    if any(fields) and fields[0] in ("", "Unnamed: 0"):
        names[0] = INDEX
    return names
