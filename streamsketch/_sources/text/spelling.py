"""How numbers and missing values are written, and a column's type, judged by some of its values."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa

# In a schema's metadata: the currency that was taken off each column's numbers, as JSON.
UNITS = b"streamsketch.units"
# In a field's metadata: this text is known to be labels, whatever it looks like.
LABELS = b"streamsketch.labels"
# Marks a column of whole numbers in which leading zeros may be all that tells two values apart.
PADDED = b"streamsketch.padded"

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
# What Excel, Google Sheets and LibreOffice show for a formula that has no value.
_SPREADSHEET_ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"),
    *("#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOMBRE!", "#N/D", "Err:502", "Err:503"),
)
NA_VALUES = frozenset(
    spell(text)
    for text in TEXT_NA_VALUES + _NUMERIC_NA_VALUES + _SPREADSHEET_ERRORS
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
_MOST_DIGITS = 19  # Of a 64-bit integer.
_WHOLE = re.compile(f"-?[0-9]{{1,{_MOST_DIGITS}}}$").match
_ISO_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}").match
_DECORATION = "$€£¥₹%()-+ \u00a0\u202f"
_TIMES = (pa.date32(), *(pa.timestamp(u, zone) for u in ("us", "ns") for zone in (None, "UTC")))
_CODE = re.compile("0[0-9]+$").match

_SIGNS = "$¢£¥\u20a0-\u20bf฿円元"
_CURRENCY = (
    f"(?:US|CA|AU|NZ|HK|MX|NT|CN|[ACRS])?[{_SIGNS}]|kr|zł|Kč|Ft|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|"
    "CNY|HKD|SGD|INR|KRW|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR"
)
# From a value's first digit or mark to its last.
DIGITS = "[.,]?[0-9](?:.*[0-9])?[.,]?"
# Accountants write zero as a dash after the currency.
NO_MONEY = f"^(?:(?:{_CURRENCY}) *-|- *(?:{_CURRENCY}))$"
_DIGITS, _NO_MONEY = re.compile(DIGITS), re.compile(NO_MONEY).match
_UNIT = re.compile(f"{_CURRENCY}|%")
# With U for the unit, and 0 for the digits.
_POSITIVE = ("0", "+0", "U0", "+U0", "U+0", "0U", "+0U", "U-", "-U")
_NEGATIVE = ("-0", "-U0", "U-0", "-0U", "0-", "U0-", "0-U", "(0)", "(U0)", "U(0)", "(0U)", "(0)U")
_SIGN_OF_FORM = dict.fromkeys(_POSITIVE, 1) | dict.fromkeys(_NEGATIVE, -1)
# Where these lead an amount, a comma before three digits sets off thousands.
_POINT_CURRENCY = re.compile(f"[-+({MINUS}]?[$£¥₹]").match
_MOST_VOTERS = 2**14


class Form(NamedTuple):
    sign: int
    unit: str


def form_of(form: str) -> Form | None:
    """What surrounds a number says of it, given as the value with 0 for its digits: "($0)"."""
    unit = found[0] if (found := _UNIT.search(form)) else ""
    shape = "".join(_UNIT.sub("U", form, 1).replace(MINUS, "-").split())
    if "U" in form.replace(unit, "", 1) or shape not in _SIGN_OF_FORM:
        return None
    return Form(_SIGN_OF_FORM[shape], unit)


def amount_of(value: str) -> tuple[str, str] | None:
    """The digits and the unit of a number, with or without a currency or a percent sign."""
    found = _DIGITS.search(value)
    if not (is_number(found[0]) if found else _NO_MONEY(value)):
        return None
    form = form_of(_DIGITS.sub("0", value, 1))
    return form and (found[0] if found else "0", form.unit)


def fault_of_unit(held: str, unit: str) -> str | None:
    """Why a number in `unit` cannot join a column in `held`. A bare 5 among dollars is $5."""
    if unit == "%":
        return "a percentage, which could stand for a fraction or for points"
    return f"but earlier rows are in {held!r}" if held and unit and held != unit else None


def fault_of(value: str, decimal: str | None, unit: str) -> str:
    """Why a value was not read, as a clause that follows it."""
    if (amount := amount_of(value)) is None:
        return "which is not a number"
    if fault := fault_of_unit(unit, amount[1]):
        return fault
    if decimal is None:
        return "whose mark could set off decimals or thousands"
    return f"but the decimal mark is taken to be {decimal!r}"


def are_numbers(words: Sequence[str]) -> bool:
    """Whether text looks like a column of numbers, perhaps among a few words that repeat.

    Whole numbers with leading zeros are codes, such as postal ones.
    """
    numbers = [word for word in words if amount_of(word)]
    if not numbers or (any(map(_CODE, numbers)) and all(map(str.isdigit, numbers))):
        return False
    return 2 * len(numbers) >= len(words) or 2 * len(set(numbers)) > len(set(words))


def are_unevenly_padded(values: Sequence[str]) -> bool:
    """As 007 and 7 are. Codes of one width stay distinct as numbers."""
    return any(map(_CODE, values)) and len({len(each) for each in values if each.isdigit()}) > 1


def _are_counts(values: Sequence[str]) -> bool:
    """A quick test for whole numbers without a sign. None of the values may be empty."""
    digits = "".join(values)
    return digits.isascii() and digits.isdigit() and max(map(len, values)) <= _MOST_DIGITS


def _are_plain(values: Sequence[str]) -> bool:
    """A quick test for the usual column, which spares a wide file a pattern for each value."""
    if "".join(values).strip("0123456789.-+eE"):
        return False
    try:
        sum(map(float, values))
    except ValueError:
        return False
    return True


def is_number(value: str) -> bool:
    return bool(_WITH_POINT(value) or _WITH_COMMA(value))


def is_quantity(value: str) -> bool:
    """Whether it is meant as a number, even if as one that is refused, such as 5%."""
    if is_number(value.strip(_DECORATION)) or value in TRUE or value in FALSE:
        return True
    return bool(_NO_MONEY(value))


def kind_of(values: Iterable[str], na_values: Collection[str]) -> pa.DataType:
    """A column's type. One that is at least half numbers is numeric, whatever else it has."""
    filled = [value for value in values if value not in na_values]
    if not filled:
        return pa.null()
    if _are_counts(filled) or all(map(_WHOLE, filled)):
        return pa.int64()
    if _are_plain(filled):
        return pa.float64()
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


def decimal_of(values: Sequence[str], delimiter: str) -> str | None:
    """The decimal mark that the values show. 1,234 shows none, as it reads both ways."""
    votes: Counter[str] = Counter()
    suggests_point = False
    marked = [value for value in values if "." in value or "," in value]
    for value in marked[:: len(marked) // _MOST_VOTERS + 1]:
        digits, unit = (value, "") if is_number(value) else amount_of(value) or ("", "")
        point, comma = bool(_WITH_POINT(digits)), bool(_WITH_COMMA(digits))
        leads = bool(unit and _POINT_CURRENCY(value))
        # Money seldom has three decimals, so 1.234 € may well be over a thousand.
        has_point = point and "." in digits and (leads or unit in ("", "%"))
        suggests_point |= has_point or (point and leads)
        # Where commas part the fields, a point is a decimal point.
        if point != comma or (has_point and delimiter == ","):
            votes["." if point else ","] += 1
    if votes:
        return "," if votes[","] > votes["."] else "."
    return "." if suggests_point and delimiter != ";" else None
