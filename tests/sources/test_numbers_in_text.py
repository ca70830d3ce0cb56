"""Numbers written as text are read alike wherever the text comes from."""

import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import finalize

SOURCES = ["csv", "jsonl", "parquet", "memory"]


def written(kind, values, folder, name="a"):
    """The values as the column `price`, beside a column `n` of ones."""
    path, table = folder / f"{name}.{kind}", {"n": [1] * len(values), "price": values}
    if kind == "csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])
    elif kind == "jsonl":
        path.write_text("".join(json.dumps({"n": 1, "price": value}) + "\n" for value in values))
    elif kind == "parquet":
        pq.write_table(pa.table(table), path)
    return pa.table(table) if kind == "memory" else path


def means(data, **options):
    stats = finalize.stats(ss.ingest(data, **options)).to_pydict()
    return dict(zip(stats["column"], stats["mean"], strict=True))


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["0.5", " 2 ", "-1e2", "+3"], [0.5, 2, -100, 3]),
        (["$4733", "$12"], [4733, 12]),
        (["$1,234.50", "-$5", "($6)", "$(7.25)"], [1234.5, -5, -6, -7.25]),
        (["$-8", "9", "$ -", "2.5-"], [-8, 9, 0, -2.5]),
        (["$1,234", "$56"], [1234, 56]),
        (["5 €", "1.234,50 €", "\u22122,5\u00a0€"], [5, 1234.5, -2.5]),
        (["USD 5", "7.5 USD"], [5, 7.5]),
        (["n/a", "#DIV/0!", "#N/A", "#VALUE!", "-", "", "4", "1.5"], [0] * 6 + [4, 1.5]),
    ],
)
def test_a_named_column_is_read(kind, values, expected, tmp_path):
    data = written(kind, values, tmp_path)
    sketch = ss.ingest(data, columns=["price"], missing="zero")
    stats = finalize.stats(sketch).to_pylist()[0]
    assert stats["mean"] == pytest.approx(sum(expected) / len(expected))
    assert (stats["min"], stats["max"]) == (min(expected), max(expected))


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["$5", "€6"], r"'€6', but earlier rows are in '\$'"),
        (["5%", "6%"], "'5%', a percentage"),
        (["1,234", "5"], "'1,234', whose mark could set off"),
        (["1.234 €", "5 €"], "whose mark could set off"),
        (["1.5", "2.5", "3,5"], "'3,5', but the .*mark"),
        (["1", "2", "oops"], "'oops', which is not a number"),
        (["1", "2", "(-3)"], "which is not a number"),
        (["1", "2", "$3$"], "which is not a number"),
    ],
)
def test_what_is_doubtful_is_refused(kind, values, message, tmp_path):
    with pytest.raises(ss.DataError, match=message):
        ss.ingest(written(kind, values, tmp_path), columns=["price"])


@pytest.mark.parametrize("kind", SOURCES)
def test_a_later_input_cannot_change_the_currency(kind, tmp_path):
    sketch = ss.ingest(written(kind, ["$5", "$6"], tmp_path), columns=["price"])
    with pytest.raises(ss.DataError, match=r"earlier rows are in '\$'"):
        sketch.ingest(written(kind, ["£5", "£7"], tmp_path, "b"))
    assert sketch.n_rows == 2


@pytest.mark.parametrize("kind", SOURCES[1:])
@pytest.mark.parametrize(
    "values", [["0.5"], ["n/a", None, "$3"], ["tbd"] * 5 + ["1", "2"], [["0.5", "2"]]]
)
def test_strings_of_numbers_are_left_out_with_a_warning(kind, values, tmp_path):
    data = written(kind, values, tmp_path)
    with pytest.warns(ss.SketchWarning, match="'price' holds numbers written as text"):
        assert ss.ingest(data).columns == ("n",)
    assert ss.ingest(data, exclude="price").columns == ("n",)


@pytest.mark.parametrize("kind", SOURCES[1:])
@pytest.mark.parametrize("values", [["02134", "94110"], ["a", "b", "7"], ["2024-01-02"], ["n/a"]])
def test_codes_and_words_are_left_out_quietly(kind, values, tmp_path):
    assert ss.ingest(written(kind, values, tmp_path)).ignored_columns == ("price",)


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
@pytest.mark.parametrize(
    "values", [["n/a", 2, 4], [2, "#DIV/0!", "4"], ["-", "#REF!", "#NUM!", 3], ["2", 4.0]]
)
def test_numbers_among_placeholders_and_strings_are_chosen(kind, values, tmp_path):
    assert means(written(kind, values, tmp_path), missing="mean") == {"n": 1, "price": 3}


def test_a_json_field_may_be_mixed_at_any_depth_and_its_namesakes_stay(tmp_path):
    rows = [
        {"a": {"b": b}, "v": [v, 1], "id": n, "c": {"id": "007"}, "note": '"b": "1"'}
        for b, v, n in [("n/a", 2, 1), (4, "6", "3")]
    ]
    (path := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows[::-1] + rows)))
    found = means(path, columns=["a.b", "v", "id"], missing="zero")
    assert found == {"a.b": 2, "v[0]": 4, "v[1]": 1, "id": 2}
    sketch = ss.ingest(path, columns=["c.id"], categories=["c.id"])
    assert sketch.columns == ("c.id=007",)


def test_json_numbers_that_follow_a_long_run_of_placeholders_are_chosen(tmp_path):
    path = written("jsonl", ["n/a"] * 20_000 + [3, "$5"], tmp_path)
    assert means(path, missing="mean") == {"n": 1, "price": 4}


def test_strings_of_numbers_in_a_later_file_are_reported(tmp_path):
    pq.write_table(pa.table({"n": [1]}), tmp_path / "a.parquet")
    written("parquet", ["0.5"], tmp_path, "b")
    with pytest.warns(ss.SketchWarning, match="Left out 'price', found in .*b.parquet"):
        ss.ingest(tmp_path)


@pytest.mark.parametrize(
    "kind", [pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())]
)
def test_every_type_of_string_is_noticed_read_and_transformed(kind):
    table = pa.table({"n": [1, 3], "price": pa.array(["$1", "$3"], kind)})
    with pytest.warns(ss.SketchWarning, match="'price'"):
        ss.ingest(table)
    fit = finalize.regression(ss.ingest(table, columns=["n", "price"]), "n", intercept=False)
    assert fit.predict(table) == pytest.approx([1, 3])


def test_lists_of_strings_are_vectors_when_named():
    table = pa.table({"v": [["1", "2"], None, ["3", "n/a"], ["5", "x"]]})
    assert means(table[:3], columns=["v"], missing="mean") == {"v[0]": 2, "v[1]": 2}
    with pytest.raises(ss.DataError, match="row 3 has 'x'"):
        ss.ingest(table, columns=["v"])


def test_a_csv_column_stated_to_be_text_gives_no_warning(tmp_path):
    path = ss.csv(written("csv", ["94110", "10001"], tmp_path), text_columns="price")
    assert ss.ingest(path).columns == ("n",)


def test_strings_of_numbers_that_come_after_blanks_are_reported(tmp_path):
    table = written("memory", [None] * 1000 + ["0.5"], tmp_path)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=400)
    for data in (tmp_path / "a.parquet", iter(table.to_batches(400))):
        with pytest.warns(ss.SketchWarning, match="'price' holds numbers") as caught:
            ss.ingest(data)
        assert len(caught) == 1
