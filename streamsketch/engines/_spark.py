"""A Spark DataFrame as partitions.

Between stages a sketch is rows of (part, piece, data), so no cell nears Spark's limit of 2 GB.
"""

import contextlib
import functools
import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch._base import errors as _errors
from streamsketch._base.config.encodings import Key
from streamsketch._base.errors import DataError, SketchError
from streamsketch._base.extras import require
from streamsketch._columns.arrow.numbers import is_list
from streamsketch._columns.arrow.structs import with_parents
from streamsketch._columns.levels import Found, levels_in, named_in
from streamsketch._columns.text import is_text, warn_of_text
from streamsketch._sketch.ingest.tasks import FAN_IN, Job, Partial
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.state.base import BaseState
from streamsketch.engines._partitions import HEAD_ROWS, add_partition
from streamsketch.engines._spark_plan import is_staged, partition_count

_SCHEMA = "part long, piece long, data binary"
_PIECE_BYTES = 2**24
_RESULT_LIMIT = "spark.driver.maxResultSize"
# `monotonically_increasing_id` counts a partition's rows in its low 33 bits.
_IDS_A_PARTITION = 2**33
_OUR_ERROR = re.compile(r"^\s*streamsketch\.(SketchError|DataError|MergeError): (.*)$", re.M)

Batches = Iterator[pa.RecordBatch]


class Frame:
    def __init__(self, df: Any) -> None:
        self._functions = functions = require("pyspark.sql.functions", "spark")
        if not hasattr(df, "mapInArrow"):
            raise DataError(
                f"Expected a Spark DataFrame, not {type(df).__name__}. Convert it with "
                "to_spark() or createDataFrame, or use streamsketch.ingest."
            )
        if df.isStreaming:
            raise DataError("A streaming DataFrame has no end. Call ingest in foreachBatch.")
        self._vectors = [field.name for field in df.schema if _is_vector(field.dataType)]
        unwrapped = {name: _as_struct(functions, self._column(name)) for name in self._vectors}
        self._df = df.withColumns(unwrapped) if unwrapped else df

    def _column(self, name: str) -> Any:
        return self._functions.col("`" + name.replace("`", "``") + "`")

    def head(self, column: str | None) -> pa.RecordBatch | None:
        if column is None:
            return self._first_rows if self._blank_row is None else self._blank_row
        if self._blank_row is not None:
            kind = self._blank_row.column(column).type
            if not is_list(kind) or is_text(kind.value_type):
                return None  # Its type says all.
            if (first := self._first_rows) is None:
                return None
            if len(found := first.select([column]).drop_null()):
                return found
        values = self._column(column)
        telling = values["type"] if column in self._vectors else values
        return self._fetched(self._df.where(telling.isNotNull()).select(values))

    def _fetched(self, df: Any) -> pa.RecordBatch | None:
        table = df.limit(HEAD_ROWS).toArrow().combine_chunks()
        return _with_lists(table.to_batches()[0], self._vectors) if len(table) else None

    @functools.cached_property
    def _first_rows(self) -> pa.RecordBatch | None:
        return self._fetched(self._df)

    @functools.cached_property
    def _blank_row(self) -> pa.RecordBatch | None:
        """Nulls in place of the first rows, where those would cost a shuffle."""
        from pyspark.sql.pandas.types import to_arrow_schema

        if not is_staged(self._df):
            return None
        schema = to_arrow_schema(self._df.schema)
        if any(_hides_list(field.type) for field in schema if pa.types.is_struct(field.type)):
            return None
        return pa.record_batch([pa.nulls(1, field.type) for field in schema], schema.names)

    def _selected(self, names: Iterable[str]) -> Any:
        wanted = set(names)
        return self._df.select(*(self._column(n) for n in self._df.columns if n in wanted))

    def _unseen_text(self, ignored: Collection[str]) -> list[str]:
        """Text that was left out unseen. The tasks look at some, to warn if it holds numbers."""
        schema = [] if self._blank_row is None else self._blank_row.schema
        texts = (field.name for field in schema if field.name in ignored and is_text(field.type))
        return [name for name in texts if self._df.columns.count(name) == 1]

    def levels(self, keys: list[Key]) -> Iterator[Found]:
        if (head := self.head(None)) is None:
            return
        names = named_in(head, keys)
        df = self._selected(with_parents(names))
        task = functools.partial(_levels, df.columns, names)
        df = _numbered(df).mapInArrow(task, "levels string")
        with _plain_errors():
            rows = df.collect()
        for row in rows:
            yield dict(zip(keys, map(set, json.loads(row[0])), strict=True))

    def sketch(
        self, state: BaseState, source: str, threads: int | None, time: Any
    ) -> list[Partial]:
        df, spec, functions = self._df, state.fixed, self._functions
        if not spec.options.sample_size:
            timed = with_parents([time] if isinstance(time, str) else [])
            df = self._selected([*spec.layout.needed, *timed])
        unseen = self._unseen_text(spec.layout.ignored)
        if unseen and not spec.options.sample_size:
            is_first = functions.monotonically_increasing_id() % _IDS_A_PARTITION < HEAD_ROWS
            firsts = (
                functions.when(is_first, self._column(name)).alias(name)
                for name in unseen
                if name not in df.columns
            )
            df = self._df.select(*map(self._column, df.columns), *firsts)
        job = Job(state, threads or int(df.sparkSession.conf.get("spark.task.cpus", "1")))
        count, coalesces = partition_count(df)
        task = functools.partial(_sketch, job, source, df.columns, self._vectors, unseen, time)
        df = _numbered(df).mapInArrow(task, _SCHEMA)
        while count > 1:
            count = -(-count // FAN_IN)
            group = functions.expr(f"part div {FAN_IN}")
            df = df.repartition(group) if coalesces else df.repartition(count, group)
            df = df.sortWithinPartitions("part", "piece")
            df = df.mapInArrow(functools.partial(_merge, job), _SCHEMA)
        with _plain_errors():
            rows = sorted(df.collect(), key=lambda row: row[:2])
        return [partial for _, partial in _unpacked(rows)]


def _numbered(df: Any) -> Any:
    """mapInArrow cannot find a column whose name has a dot, so each task restores the names."""
    return df.toDF(*(f"c{j}" for j in range(len(df.columns))))


def _hides_list(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return any(_hides_list(field.type) for field in kind)
    return is_list(kind)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """Spark hands back a task's error as text, inside a Java stack trace."""
    try:
        yield
    except Exception as error:
        if found := _OUR_ERROR.search(str(error)):
            raise getattr(_errors, found[1])(found[2]) from None
        if _RESULT_LIMIT in str(error):
            raise SketchError(
                f"The sketch is larger than {_RESULT_LIMIT} lets the driver receive. Raise that "
                "setting, or shrink the sketch: leave out keep_q, or pass adaptive=True."
            ) from error
        raise


def _levels(columns: list[str], names: list[str], batches: Batches) -> Batches:
    found = levels_in((batch.rename_columns(columns) for batch in batches), [*names], checked=True)
    yield pa.record_batch({"levels": [json.dumps([list(found[name]) for name in names])]})


def _sketch(
    job: Job,
    source: str,
    names: list[str],
    vectors: list[str],
    unseen: list[str],
    time: Any,
    batches: Batches,
) -> Batches:
    from pyspark import TaskContext

    context = TaskContext.get()
    assert context is not None
    number = context.partitionId()
    rows = (_with_lists(batch.rename_columns(names), vectors) for batch in batches if len(batch))
    if (first := next(rows, None)) is not None:
        rest = itertools.chain([first], rows)

        def fill(transaction: Transaction) -> None:
            warn_of_text([first.slice(0, HEAD_ROWS)], tuple(unseen))
            add_partition(transaction, rest, source, number, time)

        yield from _packed(number, job.sketch(fill))


def _merge(job: Job, batches: Batches) -> Batches:
    rows = (
        (part.as_py(), piece.as_py(), data.as_buffer())
        for batch in batches
        for part, piece, data in zip(*batch.columns, strict=True)
    )
    for part, group in itertools.groupby(_unpacked(rows), lambda found: found[0] // FAN_IN):
        yield from _packed(part, job.merge(partial for _, partial in group))


def _packed(part: int, partial: Partial) -> Batches:
    encoded = partial.encoded
    cells = (encoded[at : at + _PIECE_BYTES] for at in range(0, len(encoded), _PIECE_BYTES))
    for piece, data in enumerate(itertools.chain([json.dumps(partial.warnings).encode()], cells)):
        yield pa.record_batch({"part": [part], "piece": [piece], "data": [data]})


def _unpacked(rows: Iterable[Any]) -> Iterator[tuple[int, Partial]]:
    """The inverse of `_packed`, given sorted rows. A lost piece would fail the checksum."""
    for part, group in itertools.groupby(rows, lambda row: row[0]):
        warnings, *cells = (row[2] for row in group)
        yield part, Partial(b"".join(cells), tuple(json.loads(bytes(warnings))))


def _is_vector(data_type: Any) -> bool:
    """Whether a Spark type is the vector of `pyspark.ml` or of `pyspark.mllib`."""
    return type(data_type).__name__ == "VectorUDT"


def _as_struct(functions: Any, vector: Any) -> Any:
    """A vector as a plain struct. MLlib's own forbids the null `type` of a null vector."""
    own = functions.unwrap_udt(vector)
    return functions.struct(*(own[key].alias(key) for key in ("type", "size", "indices", "values")))


def _with_lists(batch: pa.RecordBatch, vectors: Collection[str]) -> pa.RecordBatch:
    """Vectors that are all dense as plain lists. The others are read as sparse, as they stand."""
    for position, name in enumerate(batch.schema.names):
        if name in vectors:
            _, _, indices, values = batch.column(position).flatten()
            if indices.null_count == len(batch):
                is_blank = values.null_count == len(batch)
                batch = batch.set_column(
                    position, name, pa.nulls(len(batch)) if is_blank else values
                )
    return batch
