"""Lists of floats that are read from their pages come out just as Arrow's reader gives them."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch._sources.find import find_files
from streamsketch._sources.formats import parquet, parquet_vectors

ROWS, LENGTH, BATCH = 1_000, 37, 300
SHARED = Path(__file__).parents[3] / "shared" / "data" / "parquet-testing"


@pytest.fixture(autouse=True)
def direct(monkeypatch):
    """Lets small files be read directly, and lists the lengths of the batches that are."""
    monkeypatch.setattr(parquet, "_LEAST_DIRECT_BYTES", 0)
    monkeypatch.setattr(parquet_vectors, "_LEAST_PAGE_NUMBERS", 0)
    lengths, directly = [], parquet.ParquetFile._directly

    def noted(*arguments):
        for batch in directly(*arguments):
            lengths.append(len(batch))
            yield batch

    monkeypatch.setattr(parquet.ParquetFile, "_directly", noted)
    return lengths


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, LENGTH), np.float32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "vectors.parquet"


def lists(A, kind=pa.list_):
    fixed = pa.FixedSizeListArray.from_arrays(A.ravel(), A.shape[1])
    return fixed.cast(kind(fixed.type.value_type))


def comparable(batch):
    """As text, in which NaN equals NaN. Dates beyond Python's are left for Arrow to compare."""
    try:
        return repr(batch.to_pydict())
    except OverflowError:
        return batch


def outcome(path, columns=None):
    """Each batch's schema and bytes, so that NaN equals NaN, or else the error."""
    try:
        [file] = find_files(path)
        batches = [b for split in file.splits() for b in file.read(split, columns, BATCH, 1)]
    except ss.DataError as error:
        return str(error)
    return [(batch.schema, comparable(batch)) for batch in batches]


def check(path, columns=None):
    found = outcome(path, columns)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "_LEAST_DIRECT_BYTES", np.inf)
        same = found == outcome(path, columns)
    assert same
    return found


COLUMNS = {
    "list": lists,
    "large list": lambda A: lists(A, pa.large_list),
    "fixed size": lambda A: lists(A, lambda kind: pa.list_(kind, LENGTH)),
    "required items": lambda A: lists(A, lambda kind: pa.list_(pa.field("item", kind, False))),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray,
    "float64": lambda A: lists(A.astype(np.float64)),
    "one number": lambda A: lists(A[:, :1]),
    "few values": lambda A: lists(np.sort(A.round(), axis=1)),
    "one value": lambda A: lists(np.ones_like(A)),
    "not finite": lambda A: lists(np.where(A > 2, np.nan, np.where(A < -2, np.inf, A))),
}
LAYOUTS = {
    "defaults": {},
    "a dictionary that overflows": {"dictionary_pagesize_limit": 9_000, "data_page_size": 5_000},
    "version 2": {"data_page_version": "2.0", "data_page_size": 5_000, "compression": "zstd"},
    "checksums": {"write_page_checksum": True, "use_dictionary": False, "compression": "none"},
    "row groups": {"row_group_size": 400, "version": "1.0"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("column", COLUMNS)
def test_every_kind_of_list_is_read_directly(path, A, direct, column, layout):
    pq.write_table(pa.table({"x": COLUMNS[column](A)}), path, **LAYOUTS[layout])
    check(path)
    assert sum(direct) == ROWS


@pytest.mark.parametrize("columns", [None, ["y", "id"], ["x"]])
def test_other_columns_keep_their_places(path, A, direct, columns):
    ids = np.arange(ROWS)
    pair = pa.StructArray.from_arrays([ids, lists(A)], ["a", "b"])
    table = pa.table({"id": ids, "x": lists(A), "pair": pair, "y": lists(-A), "s": ids.astype(str)})
    pq.write_table(table, path)
    check(path, columns)
    assert sum(direct) == ROWS


@pytest.mark.parametrize("writer", ["polars", "duckdb"])
def test_other_writers_files_are_read_directly(path, A, direct, writer):
    library, table = pytest.importorskip(writer), pa.table({"x": lists(A)})
    if writer == "polars":
        library.from_arrow(table).write_parquet(path)
    else:
        library.from_arrow(table).write_parquet(str(path))
    check(path)
    assert sum(direct) == ROWS
    assert_allclose(ss.finalize.covariance(ss.ingest(path)), np.cov(A.T), atol=1e-6)


def uneven(rows, at):
    rows[at].append(rows[at + 1].pop())


# Each leaves the count of levels as it was, or a multiple of the rows, so only the pages show it.
FLAWS = {
    "a null number": lambda rows, at: rows[at].__setitem__(5, None),
    "uneven lists": uneven,
    "a null list": lambda rows, at: (
        rows[at].extend(rows[at + 1][1:]),
        rows.__setitem__(at + 1, None),
    ),
    "an empty list": lambda rows, at: (rows[at].extend(rows[at + 1][1:]), rows[at + 1].clear()),
}


@pytest.mark.parametrize("at", [0, 2 * BATCH - 1, ROWS - 2])
@pytest.mark.parametrize("flaw", FLAWS)
def test_arrow_takes_over_at_a_flaw(path, A, direct, flaw, at):
    rows = A.tolist()
    FLAWS[flaw](rows, at)
    table = pa.table({"x": pa.array(rows, pa.list_(pa.float32()))})
    pq.write_table(table, path, data_page_size=1, write_batch_size=LENGTH, use_dictionary=False)
    check(path)
    assert sum(direct) == at // BATCH * BATCH


@pytest.mark.parametrize(
    "options", [{"compression": "gzip"}, {"use_byte_stream_split": True, "use_dictionary": False}]
)
def test_other_codecs_and_encodings_are_left_to_arrow(path, A, direct, options):
    pq.write_table(pa.table({"x": lists(A)}), path, **options)
    assert len(check(path)) == 4
    assert not direct


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_file_gives_arrows_numbers_or_arrows_error(path, rng, layout):
    A = rng.integers(0, 300, (2 * BATCH + 10, 9)).astype(np.float32)
    pq.write_table(pa.table({"x": lists(A)}), path, **LAYOUTS[layout])
    whole, errors = path.read_bytes(), 0
    pages_end = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    for at in [*range(4, 100, 2), *rng.integers(4, pages_end, 40)]:
        damaged = bytearray(whole)
        damaged[at] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        errors += isinstance(check(path), str)
    assert errors > 5


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the files of apache/parquet-testing")
def test_the_parquet_projects_nested_files_are_read_as_by_arrow():
    paths = [p for word in ("list", "nested", "impala") for p in SHARED.glob(f"*{word}*.parquet")]
    assert all(isinstance(check(path), list) for path in paths) and paths
