import bz2
import csv
import gzip
import io
import json
import lzma
import pickle
import sys

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import streamsketch as ss
from streamsketch._cli.app import app
from streamsketch._cli.messages import with_flags
from streamsketch._sources.find import find_files
from streamsketch._sources.scan import read_splits
from streamsketch._sources.text import decoding, records, sniffer
from streamsketch._sources.text.stated import csv as stated

CLEAN = "town,n,größe\nKöln,1,1234.5\nUlm,2,\nBonn,-3,0.25\n"
VALUES = {"town": ["Köln", "Ulm", "Bonn"], "n": [1, 2, -3], "größe": [1234.5, None, 0.25]}


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 61)
    monkeypatch.setattr(sniffer, "_SAMPLE_BYTES", 200)
    monkeypatch.setattr(records, "_MOST_BLOCK_BYTES", 300)


def read(path, columns=None):
    (file,) = find_files(path)
    names = file.schema().names if columns is None else columns
    found, seen = {name: [] for name in names}, 0
    for _, offset, batch in read_splits(file.splits(), names, 50, 2):
        assert offset == seen
        seen += len(batch)
        for name in names:
            found[name] += batch.column(name).to_pylist()
    return found


def means(sketch):
    return ss.finalize.stats(sketch)["mean"].to_pylist()


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line feed": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped by points": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "grouped by commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "grouped by spaces": CLEAN.replace("1234", "1\u202f234"),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("0.25", '"0,25"'),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n,,,,\n"),
    "title": "Towns; as of May, 2024\n\n" + CLEAN,
    "padded title": "Towns,,\nYear,2024,\n,,\n" + CLEAN,
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "spaces around quotes": CLEAN.replace("Ulm", ' "Ulm" ').replace(",1,", ', "1" ,'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{gap: CLEAN.replace("2,\n", f"2,{gap}\n") for gap in ("NA", "#N/A", " null ", "-", "n/a")},
    "gz": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zst": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
}


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_values(write, form):
    assert read(write(SAME[form])) == VALUES


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2.5\n3,4\n", {"x0": [1, 3], "x1": [2.5, 4]}),
        ("1,5;2,5\n3,5;4\n", {"x0": [1.5, 3.5], "x1": [2.5, 4]}),
        ("p,NA\nq,4\n", {"x0": ["p", "q"], "x1": [None, 4]}),
        ("a\n1\n2\n", {"a": [1, 2]}),
        ("a,b\nTRUE,1\nfalse,2\n", {"a": [True, False], "b": [1, 2]}),
        ("a,b\n1,2,\n3,4,\n", {"a": [1, 3], "b": [2, 4], "x2": [None, None]}),
        ("a,b,\n1,2\n3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("id,2019,2020\n1,5,6\n", {"id": [1], "2019": [5], "2020": [6]}),
        ('a,b\n5" disk,1\n"x,\n""y""",2\n', {"a": ['5" disk', 'x,\n"y"'], "b": [1, 2]}),
        ("a\n1\n9999999999999999999\n", {"a": [1, 1e19]}),
    ],
)
def test_layouts(write, text, expected):
    assert read(write(text)) == expected


@pytest.mark.parametrize(
    ("text", "message", "settled", "expected"),
    [
        ("a;b\n1.234;1\n", "line 2.*decimals or thousands", {"decimal": ","}, [1234]),
        ('a,b\n"1,234",1\n', "line 2.*decimals or thousands", {"decimal": "."}, [1234]),
        ("0,1,2\n5,6,7\n", "line 1.*header=True", {"header": False}, [0, 5]),
        ("2019,2020\n5,6\n", "line 1.*header=True", {"header": True}, [5]),
        ("1,oops,3\n4,5,6\n", "line 1.*header=True", {"header": True}, [4]),
        ("a\n1,5\n2,5\n", "line 1 has 1 .*delimiter", {"delimiter": ";"}, [1.5, 2.5]),
        ("Title\n1,5\n2,5\n", "skip_rows=1", {"skip_rows": 1}, [1, 2]),
        ("a,b\n1,2\ngone,3\n", "line 3.*'a' has 'gone'", {"na_values": "gone"}, [1, None]),
        ("a,b\n01,2\nK1,3\n", "text_columns", {"text_columns": "a"}, ["01", "K1"]),
    ],
)
def test_a_doubt_is_named_and_can_be_settled(write, text, message, settled, expected):
    with pytest.raises(ss.DataError, match=message):
        ss.ingest(write(text))
    assert next(iter(read(stated(write(text), **settled)).values())) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3\n4,5\n", "line 4 has too few"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has too many"),
        ("a,b\n1,5%\n2,6%\n", "line 2.*'5%'"),
        ("a;b\n1,5;1\n2,5;2\n3.5;3\n", "line 4.*decimal mark"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3.*quote"),
        ('a,b\n1,x\n2,"y\n3,z\n4,"w\n', "line 3.*quote"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
        (lzma.compress(CLEAN.encode())[:-12], "Cannot read"),
        (b"PK\x03\x04" + bytes(20), "workbook"),
        (bytes(range(256)), "not CSV"),
    ],
)
def test_a_broken_file_is_refused(write, content, message):
    with pytest.raises(ss.DataError, match=f"data.csv.*{message}|{message}.*data.csv"):
        ss.ingest(write(content))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_may_end_anywhere(write, small_blocks, encoding):
    rng = np.random.default_rng(0)
    words = ["é" + "".join(rng.choice(list('a,\n"ü'), 4)) + "z" for _ in range(400)]
    text = io.StringIO()
    csv.writer(text).writerows([("i", "word"), *enumerate(words)])
    assert read(write(text.getvalue().encode(encoding))) == {"i": [*range(400)], "word": words}


def test_a_stray_word_has_its_line_and_matters_only_if_in_use(write, small_blocks):
    path = write("Title\r\na,b,c\r\n" + '1,2,"x\r\ny"\r\n\r\n,,\r\n' * 100 + "3,oops,z\r\n")
    with pytest.raises(ss.DataError, match=r"data.csv, line 403: column 'b' has 'oops'"):
        ss.ingest(path)
    assert ss.ingest(path, exclude=["b"]).n_rows == 101


def test_late_changes_of_type_mark_and_encoding(write, small_blocks):
    path = write(("a;b;c\n" + "1;;x\n" * 300 + "2,5;7;é\n").encode("cp1252"))
    assert {name: values[-1] for name, values in read(path).items()} == {"a": 2.5, "b": 7, "c": "é"}
    found = means(ss.ingest(path, missing="zero"))
    np.testing.assert_allclose(found, [302.5 / 301, 7 / 301])


def test_whole_numbers_turn_fractional_after_a_million_rows(write):
    sketch = ss.ingest(write("a,b\n" + "10,2\n" * 1_000_000 + "0.5,2\n"))
    np.testing.assert_allclose(means(sketch), [10_000_000.5 / 1_000_001, 2], 1e-12)


def test_numbers_that_come_too_late_to_be_chosen_are_reported(monkeypatch, small_blocks):
    pipe(monkeypatch, b"a,b\n" + b"1,\n" * 300 + b"2,7\n")
    with pytest.warns(ss.SketchWarning, match="'b'"):
        ss.ingest("-")


def test_an_index_and_dates_are_used_only_when_named(write):
    path = write(",day,a\n0,1970-01-02,5\n1,1970-01-04,6\n")
    assert list(ss.ingest(path).columns) == ["a"]
    assert means(ss.ingest(path, columns=["day"])) == [2 * 86400]


def test_a_stated_number_is_a_gap_however_it_is_written(write):
    assert read(stated(write("a\n1.5\n -999\n-999.0\n"), na_values=-999)) == {
        "a": [1.5, None, None]
    }


def test_another_code_page_is_doubted_and_can_be_stated(write):
    path = write("цена,b\n1,2\n".encode("cp1251"))
    with pytest.warns(ss.SketchWarning, match="encoding="):
        ss.ingest(path)
    assert list(ss.ingest(stated(path, encoding="cp1251")).columns) == ["цена", "b"]


@pytest.mark.parametrize(
    "bad",
    [{"delimiter": "ab"}, {"decimal": ";"}, {"header": 0}, {"encoding": "hex"}, {"skip_rows": -1}],
)
def test_a_bad_statement_is_refused(bad):
    with pytest.raises(ss.SketchError, match=next(iter(bad))):
        stated("data.csv", **bad)


def test_a_file_is_counted_once_and_can_travel(write):
    path = write("a,b\n1,2\n3,4\n")
    sketch = ss.ingest(path)
    with pytest.warns(ss.SketchWarning, match="Skipped 2 rows"):
        sketch.ingest(stated(path, header=True))
    assert pickle.loads(pickle.dumps(find_files(path)[0])).head().num_rows == 2


def test_each_pipe_is_new_and_is_read_once(monkeypatch):
    pipe(monkeypatch, gzip.compress(b"a,b\n1,2\n3,4\n"))
    with pytest.raises(ss.SketchError, match="only once, and passes"):
        ss.ingest("-", passes=2)
    sketch = ss.ingest("-")
    with pytest.raises(ss.SketchError, match="read already"):
        sketch.ingest("-")
    pipe(monkeypatch, b"a,b\n1,2\n3,4\n")
    assert sketch.ingest("-").n_rows == 4


def test_the_command_line_takes_flags_and_a_pipe():
    flags = ["--no-header", "--decimal", ",", "--skip-rows", "1"]
    arguments = ["regress", "-", "--target", "x1", "--json", *flags]
    result = CliRunner().invoke(app, arguments, input="x\n1;3.000\n2;5.000\n4;9.000\n")
    np.testing.assert_allclose(json.loads(result.stdout)["coef"], [2000])
    result = CliRunner().invoke(app, ["leverage", "-"], input="a\n1\n")
    assert "only once" in str(result.exception)


def test_advice_is_respelled_for_the_shell():
    advice = 'Set header=False or delimiter=";" in streamsketch.csv.'
    assert with_flags(advice) == "Set --no-header or --delimiter ';'."


@pytest.mark.parametrize("label", ["Total", '"Grand Total"', " SUMME: "])
def test_a_last_row_of_totals_is_reported_with_its_line(write, small_blocks, label):
    path = write("town,n\n" + "Ulm,2\n" * 200 + f"\n{label},400\n,\n")
    with pytest.warns(ss.SketchWarning, match="line 203: the last row is labelled") as caught:
        assert ss.ingest(path).n_rows == 201
    assert len(caught) == 1


@pytest.mark.parametrize("rows", ["Ulm,1\nTotal Wine,2\n", "Total,1\nUlm,2\nTotal,3\n"])
def test_a_name_or_a_recurring_level_is_not_taken_for_totals(write, rows):
    assert ss.ingest(write("town,n\n" + rows)).n_rows == rows.count("\n")
