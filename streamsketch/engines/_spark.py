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
from streamsketch._columns.arrow.structs import with_parents
from streamsketch._columns.levels import Found, levels_in, named_in
from streamsketch._sketch.ingest.tasks import FAN_IN, Job, Partial
from streamsketch._sketch.state.base import BaseState
from streamsketch.engines._partitions import HEAD_ROWS, add_partition

_SCHEMA = "part long, piece long, data binary"
_PIECE_BYTES = 2**24
_RESULT_LIMIT = "spark.driver.maxResultSize"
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
        df = self._df
        if column is not None:
            values = self._column(column)
            telling = values["type"] if column in self._vectors else values
            df = df.where(telling.isNotNull()).select(values)
        table = df.limit(HEAD_ROWS).toArrow().combine_chunks()
        return _with_lists(table.to_batches()[0], self._vectors) if len(table) else None

    def _selected(self, names: Iterable[str]) -> Any:
        wanted = set(names)
        return self._df.select(*(self._column(n) for n in self._df.columns if n in wanted))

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

    def sketch(self, state: BaseState, source: str, threads: int | None) -> list[Partial]:
        df, spec, functions = self._df, state.fixed, self._functions
        if not spec.options.sample_size:
            df = self._selected(spec.layout.needed)
        job = Job(state, threads or int(df.sparkSession.conf.get("spark.task.cpus", "1")))
        count = _partition_count(df)
        task = functools.partial(_sketch, job, source, df.columns, self._vectors)
        df = _numbered(df).mapInArrow(task, _SCHEMA)
        while count > 1:
            count = -(-count // FAN_IN)
            df = df.repartition(count, functions.expr(f"part div {FAN_IN}"))
            df = df.sortWithinPartitions("part", "piece")
            df = df.mapInArrow(functools.partial(_merge, job), _SCHEMA)
        with _plain_errors():
            rows = sorted(df.collect(), key=lambda row: row[:2])
        return [partial for _, partial in _unpacked(rows)]


def _numbered(df: Any) -> Any:
    """mapInArrow cannot find a column whose name has a dot, so each task restores the names."""
    return df.toDF(*(f"c{j}" for j in range(len(df.columns))))


def _partition_count(df: Any) -> int:
    """This sets only the depth of the tree. The driver merges whatever is left."""
    try:
        return int(df.rdd.getNumPartitions())
    except (AttributeError, NotImplementedError):  # Spark Connect does not tell.
        return FAN_IN**4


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
    job: Job, source: str, names: list[str], vectors: list[str], batches: Batches
) -> Batches:
    from pyspark import TaskContext

    context = TaskContext.get()
    assert context is not None
    number = context.partitionId()
    rows = (_with_lists(batch.rename_columns(names), vectors) for batch in batches if len(batch))
    if (first := next(rows, None)) is not None:
        rest = itertools.chain([first], rows)
        partial = job.sketch(lambda transaction: add_partition(transaction, rest, source, number))
        yield from _packed(number, partial)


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
