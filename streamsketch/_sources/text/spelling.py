"""How numbers and missing values are written, and a column's type, judged by some of its values."""

import re
from collections import Counter
from collections.abc import Collection, Iterable

import pyarrow as pa

TEXT_NA_VALUES = ("", "NA", "N/A", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "\\N")
# Among words these may be levels, but among numbers they can only be missing values.
_NUMERIC_NA_VALUES = (
    "n/a",
    "n.a.",
    "#NA",
    "None",
    "nil",
    "-nan",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "?",
)
NA_VALUES = frozenset(
    spell(text)
    for text in TEXT_NA_VALUES + _NUMERIC_NA_VALUES
    for spell in (str, str.lower, str.upper, str.title)
)
TRUE, FALSE = ("TRUE", "True", "true"), ("FALSE", "False", "false")
GROUP_MARKS = "' \u2019\u00a0\u202f\u2009"
MINUS = "\u2212"
OTHER_MARK = {".": ",", ",": "."}


def _number(decimal: str) -> str:
    group = f"[{OTHER_MARK[decimal]}{GROUP_MARKS}]"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|{_lakhs(decimal)})"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"^[-+{MINUS}]?(?:{digits}|[iI][nN][fF](?:inity|INITY)?)$"


def _lakhs(decimal: str) -> str:
    return "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else "0"


# By decimal mark. Python and Arrow both read these patterns.
NUMBER = {mark: _number(mark) for mark in OTHER_MARK}
_WITH_POINT, _WITH_COMMA = (re.compile(NUMBER[mark]).match for mark in ".,")
_WHOLE = re.compile("-?[0-9]{1,19}$").match
_ISO_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}").match
_DECORATION = "$€£¥₹%()-+ \u00a0\u202f"
_TIMES = (pa.date32(), *(pa.timestamp(u, zone) for u in ("us", "ns") for zone in (None, "UTC")))


def is_number(value: str) -> bool:
    return bool(_WITH_POINT(value) or _WITH_COMMA(value))


def is_quantity(value: str) -> bool:
    """Whether it is meant as a number, even if as one that is refused, such as 5% or $5."""
    return is_number(value.strip(_DECORATION)) or value in TRUE or value in FALSE


def kind_of(values: Iterable[str], na_values: Collection[str]) -> pa.DataType:
    """A column's type. One that is at least half numbers is numeric, whatever else it has."""
    filled = [value for value in values if value not in na_values]
    if not filled:
        return pa.null()
    if all(map(_WHOLE, filled)):
        return pa.int64()
    if set(filled) <= {*TRUE, *FALSE}:
        return pa.bool_()
    if 2 * sum(map(is_quantity, filled)) >= len(filled):
        return pa.float64()
    if all(map(_ISO_DATE, filled)):
        for kind in _TIMES:
            try:
                return pa.array(filled).cast(kind).type
            except pa.ArrowInvalid:
                continue
    return pa.string()


def decimal_of(values: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that the values show. 1,234 shows none, as it reads both ways."""
    votes: Counter[str] = Counter()
    has_points = False
    for value in values:
        if "." in value or "," in value:
            point, comma = bool(_WITH_POINT(value)), bool(_WITH_COMMA(value))
            has_points |= point and "." in value
            # Where commas part the fields, a point is a decimal point.
            if point != comma or (point and delimiter == "," and "." in value):
                votes["." if point else ","] += 1
    if votes:
        return "," if votes[","] > votes["."] else "."
    return "." if has_points and delimiter != ";" else None
