"""A few very long lines are parsed apart from other text, and must read the same."""

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch._sources.scan import located_batches
from streamsketch._sources.text import parser

SPELLINGS = [
    ["", "s1", "", " s 2", "NA"],
    ["1", "-2", " 3 ", "", "007"],
    ["1.5", "NA", "-2e3", "inf", "#DIV/0!"],
    ["true", "FALSE", "", "True", "false"],
    ["2024-01-01", "", "2024-01-03", "2024-01-04", "2024-01-05"],
    ["", "", "", "", ""],
    ["9", "8", "7", "6", ""],
]


def write(path, columns, delimiter=",", ending="\n"):
    lines = [[f"c{j}" for j in range(len(columns))], *zip(*columns, strict=True)]
    lines.insert(3, [])
    path.write_bytes(ending.join(map(delimiter.join, lines)).encode())
    return path


def read(path):
    return pa.Table.from_batches(each.batch for each in located_batches(path, None, 8))


@pytest.mark.parametrize(("delimiter", "ending", "odd"), [(",", "\n", "5"), ("\t", "\r\n", "$5")])
def test_it_reads_as_narrow_text_does(tmp_path, monkeypatch, delimiter, ending, odd):
    columns = [["1", "2", "3", "4", odd], *SPELLINGS * 150]
    path, calls = write(tmp_path / "wide.csv", columns, delimiter, ending), []
    read_wide = parser.read_wide
    monkeypatch.setattr(parser, "read_wide", lambda *given: calls.append(1) or read_wide(*given))
    wide = read(path)
    monkeypatch.setattr(parser, "is_wide", lambda *_: False)
    assert calls and wide.shape == (5, len(columns)) and wide.equals(read(path))


def test_each_column_gets_its_own_values_and_nulls(tmp_path, rng):
    counts = rng.integers(1, 1000, (9, 1100)) * (rng.random((9, 1100)) < 0.95)
    path = write(tmp_path / "wide.csv", np.where(counts, counts.astype(str), "").T.tolist())
    stats = ss.finalize.stats(ss.ingest(path, missing="zero"))
    np.testing.assert_allclose(stats["mean"], counts.mean(axis=0))
    np.testing.assert_array_equal(stats["missing"], (counts == 0).sum(axis=0))


def test_a_short_line_is_named_even_if_a_long_one_makes_up_for_it(tmp_path):
    lines = [",".join(["1"] * width) for width in (1100, 1100, 1100, 1099, 1101)]
    (path := tmp_path / "wide.csv").write_text("\n".join(lines))
    with pytest.raises(ss.DataError, match="line 4 has too few fields"):
        ss.ingest(path)
