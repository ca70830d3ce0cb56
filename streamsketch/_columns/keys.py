"""The keys of groups: text, whole numbers, booleans and dates. Like labels, they match as text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.config import Options
from streamsketch._base.config.encodings import EXAMPLES
from streamsketch._base.errors import DataError, SketchError, suggestion, warn
from streamsketch._base.types import Array
from streamsketch._columns.arrow.labels import is_text, plain_labels, positions
from streamsketch._columns.arrow.numbers import is_number, plain_array, plain_type, to_numpy
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.encodings import Place
from streamsketch._columns.selection import column_names, input_names, resolve
from streamsketch._sources.batches import ARROW_ERRORS, Batch, Matrix
from streamsketch._sources.text.spelling import PADDED
from streamsketch._sources.text.stated import IN_CSV

TEXT = pa.large_string()
# A column that has had only nulls has no type yet.
KEY_TYPES = (pa.null(), pa.bool_(), pa.int64(), pa.uint64(), pa.date32(), TEXT)
_KINDS = "text, whole numbers, booleans or dates"
# Up to this many possible values for each row, a table of them all is quicker than hashing.
_DIRECT = 4


def compute() -> Any:
    """Arrow's kernels, which are slow to import."""
    import pyarrow.compute

    return pyarrow.compute


class Keys(NamedTuple):
    """The key of row i is row `codes[i]` of `columns`, whose rows are distinct."""

    columns: tuple[pa.Array, ...]
    codes: Array

    @classmethod
    def read(
        cls, batch: Batch, names: Sequence[str], missing: str, where: str, first_row: int
    ) -> "Keys":
        keys = None
        for name in names:
            place = Place(name, where, first_row)
            more = cls._of(key_column(batch, name, where, missing in ("zero", "mean")), place)
            if missing == "error" and (nulls := more.nulls()).any():
                raise DataError(
                    f"The key {name!r} is null or NaN in {place.row(int(np.argmax(nulls)))}. "
                    'Fill it in, or pass missing="drop".'
                )
            keys = more if keys is None else keys._beside(more)
        assert keys is not None
        return keys

    @classmethod
    def _of(cls, column: pa.Array, place: Place) -> "Keys":
        if types.is_dictionary(column.type):
            used, codes = distinct(positions(column.indices))
            values = column.dictionary
            if is_text(values.type):  # Arrow cannot pick among views, which Polars gives.
                values = values.cast(pa.large_binary())
            inner = cls._of(values.take(pa.array(used, mask=used < 0)), place)
            return cls(inner.columns, inner.codes[codes])
        column = plain_keys(column, place)
        if types.is_null(column.type):
            return cls((column[:1],), np.zeros(len(column), np.int64))
        if column.type == pa.int64() and not column.null_count:
            values, codes = distinct(to_numpy(column))
            return cls((pa.array(values),), codes)
        encoded = column.dictionary_encode(null_encoding="encode")
        return cls((encoded.dictionary,), positions(encoded.indices))

    def _beside(self, other: "Keys") -> "Keys":
        pairs, codes = distinct(self.codes * other.n_keys + other.codes)
        ours, theirs = np.divmod(pairs, other.n_keys)
        return Keys((*taken(self.columns, ours), *taken(other.columns, theirs)), codes)

    @property
    def n_keys(self) -> int:
        return len(self.columns[0])

    def nulls(self) -> Array:
        """Whether each row's key is null, wholly or in part."""
        if not any(column.null_count for column in self.columns):
            return np.zeros(len(self.codes), bool)
        return np.any([flags(column.is_null()) for column in self.columns], axis=0)[self.codes]

    def where(self, rows: Array) -> "Keys":
        used, codes = distinct(self.codes[rows])
        return Keys(taken(self.columns, used), codes)


def taken(columns: Sequence[pa.Array], rows: Array) -> tuple[pa.Array, ...]:
    return tuple(column.take(rows) for column in columns)


def flags(column: pa.Array) -> Array:
    return to_numpy(column.cast(pa.uint8())).view(bool)


def distinct(numbers: Array) -> tuple[Array, Array]:
    """The distinct values of int64 `numbers`, and where each number is among them."""
    if not len(numbers):
        return numbers, numbers
    least = int(numbers.min())
    if (span := int(numbers.max()) - least + 1) > _DIRECT * len(numbers):
        encoded = pa.array(numbers).dictionary_encode()
        return to_numpy(encoded.dictionary), positions(encoded.indices)
    steps, seen = numbers - least if least else numbers, np.zeros(span, bool)
    seen[steps] = True
    return np.flatnonzero(seen) + least, (np.cumsum(seen) - 1).take(steps)


def key_names(batch: Batch, by: Sequence[str | int], options: Options, where: str) -> list[str]:
    """The columns of a first batch that `by` names."""
    offered = input_names(batch)[1]

    def name_of(option: str, key: str | int) -> str:
        return key if isinstance(key, str) else resolve(option, [key], (), offered, where)[0]

    names = [name_of("by", key) for key in by]
    for name in names:
        key_column(batch, name, where)
    if len(set(names)) < len(names):
        raise DataError(f"by names a column more than once in {list(by)!r}. Name each once.")
    for option in EXAMPLES:
        for key, _ in getattr(options, option) or ():
            if name_of(option, key) in names:
                raise SketchError(
                    f"Column {key!r} is named in by and in {option}, but a key is not one of the "
                    "columns. Keep one, or add a copy of the column under another name."
                )
    return names


def key_column(batch: Batch, name: str, where: str, may_lack: bool = False) -> pa.Array:
    if not isinstance(batch, Matrix) and name not in batch.schema.names:
        batch = unnested(batch, wanted=[name])
    names = list(column_names(batch))
    if names.count(name) > 1:
        raise DataError(f"{where or 'The data'} has more than one column {name!r}. Rename them.")
    if name in names:
        if not isinstance(batch, Matrix) and PADDED in (batch.field(name).metadata or ()):
            warn(
                f"The keys in column {name!r} of {where or 'the data'} are read as numbers, so 007 "
                f"and 7 are one key. To keep them apart, set text_columns={[name]!r}{IN_CSV}."
            )
        return batch.column(names.index(name))
    if may_lack:
        return pa.nulls(len(batch))
    raise DataError(
        f"{where or 'The data'} has no column {name!r}, named in by. {suggestion(name, names)}"
    )


def plain_keys(column: pa.Array, place: Place) -> pa.Array:
    """`column` in one of the `KEY_TYPES`, with null for NaN."""
    if column.null_count == len(column):
        return pa.nulls(len(column))
    kind = plain_type(column.type)
    if types.is_date(kind) or types.is_timestamp(kind):
        return _dates(plain_array(column), place)
    if not (is_text(kind) or is_number(column.type)):
        raise DataError(f"{place} holds {column.type}, but keys are {_KINDS}. Convert it.")
    if types.is_decimal(kind) and (whole := _converted(plain_array(column), pa.int64())):
        return whole
    column = plain_labels(column, place)
    if column.null_count == len(column):
        return pa.nulls(len(column))
    return (_converted(column, pa.int64()) or column) if types.is_integer(column.type) else column


def _dates(column: pa.Array, place: Place) -> pa.Array:
    """pandas and NumPy hold dates as times at midnight."""
    if getattr(column.type, "tz", None):
        column = compute().local_timestamp(column)
    days = column.cast(pa.date32(), safe=False)
    if len(odd := column.filter(compute().not_equal(days.cast(column.type), column))):
        raise DataError(
            f"{place} holds the time {odd.cast(TEXT)[0]}, but keys are {_KINDS}. Round it to a "
            "date, or convert it to text."
        )
    return days


def alike(held: pa.Array, new: pa.Array, name: str) -> tuple[pa.Array, pa.Array]:
    """Both in one type, which is that of `held` if `new` fits it. `held` stays distinct."""
    kinds = {held.type, new.type}
    if len(kinds) == 1:
        return held, new
    if types.is_null(held.type):
        return held.cast(new.type), new
    if kinds.isdisjoint([TEXT, pa.null()]):
        if pa.date32() in kinds:
            raise DataError(
                f"The key {name!r} holds {new.type} here, and {held.type} in earlier rows. Give it "
                "the same type in all."
            )
        if pa.bool_() in kinds:
            warn(
                f"The key {name!r} holds booleans in some rows and numbers in others. False and 0 "
                "make one group, and so do True and 1."
            )
    if (fitted := fitting(new, held)) is not None:
        return held, fitted
    for kind in () if TEXT in kinds else (pa.int64(), pa.uint64()):
        ours, theirs = _converted(held, kind), _converted(new, kind)
        if ours is not None and theirs is not None:
            return ours, theirs
    return as_text(held, new), as_text(new, held)


def fitting(new: pa.Array, held: pa.Array) -> pa.Array | None:
    """`new` in the type of `held`, if nothing is lost: "7" is a number, and "007" is not."""
    if held.type == TEXT:
        return as_text(new, held)
    if types.is_null(new.type):
        return new.cast(held.type)
    if new.type == TEXT and held.type == pa.bool_():
        new = compute().utf8_lower(new)
    fitted = _converted(new, held.type)
    return fitted if fitted is not None and fitted.cast(new.type).equals(new) else None


def as_text(column: pa.Array, beside: pa.Array) -> pa.Array:
    """Booleans are spelt as the text `beside` them spells them, and else as in Python."""
    text = column.cast(TEXT)
    if column.type != pa.bool_():
        return text
    for spell in (compute().utf8_lower, compute().utf8_upper) if beside.type == TEXT else ():
        words = spell(pa.array(["true", "false"], TEXT))
        if compute().is_in(beside, words).true_count:
            return spell(text)
    return compute().utf8_capitalize(text)


def _converted(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        return column.cast(kind)
    except ARROW_ERRORS:
        return None
