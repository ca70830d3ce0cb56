"""What is read of a Parquet file before its rows, and how its oldest type of time is."""

import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import finalize

OPENERS = pytest.mark.parametrize("opened", [str, ds.dataset], ids=["path", "dataset"])


@OPENERS
@pytest.mark.parametrize("year", [1, 1600, 2024, 9999])
def test_int96_times_do_not_wrap_round(year, opened, tmp_path):
    time = datetime.datetime(year, 12, 31)
    table = pa.table({"t": [time], "s": [{"t": time}]})
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    stats = finalize.stats(ss.ingest(opened(tmp_path), columns=["t", "s.t"]))
    assert stats["mean"].to_pylist() == [(time - datetime.datetime(1970, 1, 1)).total_seconds()] * 2


@OPENERS
@pytest.mark.parametrize(
    "options",
    [
        {"columns": ["x"]},
        {"columns": [0]},
        {"exclude": ["v"]},
        {"exclude": [-1]},
        {"columns": ["x", "k"], "categories": ["k"]},
    ],
    ids=str,
)
def test_an_unused_list_is_never_decoded(options, opened, tmp_path):
    """Its pages are overwritten, so that any attempt fails."""
    path = tmp_path / "day=1" / "a.parquet"
    path.parent.mkdir()
    table = pa.table({"x": [1.0, 3.0], "k": ["a", "b"], "v": list(np.ones((2, 50)))})
    pq.write_table(table, path, use_dictionary=False)
    chunk = pq.read_metadata(path).row_group(0).column(2)
    with path.open("r+b") as file:
        file.seek(chunk.data_page_offset)
        file.write(b"\xff" * chunk.total_compressed_size)
    with pytest.raises(ss.DataError):
        ss.ingest(opened(path))
    with ThreadPoolExecutor(2) as executor:
        for how in ({}, {"executor": executor}):
            sketch = ss.ingest(opened(path), **options, **how)
            assert finalize.stats(sketch)["mean"][0].as_py() == 2
    if "columns" in options:
        assert ss.ingest(opened(tmp_path), **options).n_rows == 2
