import bz2
import gzip
import lzma

import pyarrow as pa
import pytest

import streamsketch as ss

PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}
TEXTS = {
    "jsonl": "".join(f'{{"a": {i}}}\n' for i in range(1001)).encode(),
    "csv": ("a\n" + "".join(f"{i}\n" for i in range(1001))).encode(),
}
pytestmark = [pytest.mark.parametrize("ending", PACKERS), pytest.mark.parametrize("kind", TEXTS)]


def test_each_text_format_takes_each_compression(tmp_path, kind, ending):
    path = tmp_path / f"rows.{kind}.{ending}"
    path.write_bytes(PACKERS[ending](TEXTS[kind]))
    (stats,) = ss.finalize.stats(ss.ingest(path)).to_pylist()
    assert (stats["column"], stats["count"], stats["mean"]) == ("a", 1001, pytest.approx(500))


def test_a_file_that_was_cut_short_is_refused(tmp_path, kind, ending):
    path = tmp_path / f"rows.{kind}.{ending}"
    path.write_bytes(PACKERS[ending](TEXTS[kind])[:-20])
    with pytest.raises(ss.DataError, match=f"Cannot read .*{path.name}"):
        ss.ingest(path)
