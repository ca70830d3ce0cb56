import json
import math
import random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsketch as ss
from streamsketch._columns.arrow.structs import unnested
from streamsketch._sources.formats.json_text import parse_objects
from streamsketch.kafka._formats import json_columns
from streamsketch.kafka._formats.json_rows import decode_json


def only_batch(messages, wanted=None):
    decoded = decode_json(messages, wanted)
    assert not decoded.failures
    ((batch, _),) = decoded.batches
    batch.validate(full=True)
    return batch


def assert_same(found, expected):
    assert found.schema == expected.schema
    assert repr(found.to_pylist()) == repr(expected.to_pylist())


def test_numbers_of_every_size_are_read_exactly_with_no_parser(rng, monkeypatch):
    monkeypatch.delattr(json_columns, "parse_objects")
    floats = rng.standard_normal(20_000) * 10.0 ** rng.integers(-200, 14, 20_000)
    integers = rng.integers(-8 * 10**18, 8 * 10**18, 20_000)
    rows = [{"é": a, "id": b} for a, b in zip(floats.tolist(), integers.tolist(), strict=True)]
    assert only_batch([json.dumps(row).encode() for row in rows]).to_pylist() == rows


@pytest.mark.parametrize(
    "value",
    ["9007199254740993.0", "9007199254740993", "1e23", "-0", "-0.0", "1E+2", "5e-324", "NaN",
     "-Infinity", "Inf", "9223372036854775807", "9223372036854775808", "0." + "3" * 40, "0e9"],
)  # fmt: skip
@pytest.mark.parametrize("neighbour", [b'{"a":1}', b'{"a":0.5}'])
def test_hard_numbers_are_read_as_arrow_reads_them(value, neighbour):
    messages = [neighbour, b'{"a":%b}' % value.encode()]
    assert_same(only_batch(messages), parse_objects(b"\n".join(messages)))


def objects(fields):
    return st.fixed_dictionaries({}, optional={k: st.none() | v for k, v in fields.items()})


SCALARS = [st.integers(), st.floats(), st.integers(-9, 9) | st.floats(), st.text(), st.booleans()]
KEYS = st.sampled_from(["a", "b", "a.b", "é", "", 'q"', "a rather long name"])
SHAPES = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: (
        inner.map(lambda values: st.lists(values, min_size=1, max_size=3))
        | st.dictionaries(KEYS, inner, max_size=4).map(objects)
    ),
    max_leaves=8,
)


@given(st.data(), st.dictionaries(KEYS, SHAPES), st.booleans(), st.sampled_from([None, 1]))
def test_any_rows_are_read_as_arrow_reads_them(data, fields, is_ascii, indent):
    rows = data.draw(st.lists(objects(fields), min_size=1, max_size=5))
    messages = [json.dumps(r | {"n": 1}, ensure_ascii=is_ascii, indent=indent) for r in rows]
    messages = [message.encode() for message in messages]
    expected = parse_objects(b"\n".join(messages))
    assert_same(only_batch(messages), expected)
    names = unnested(expected).schema.names
    name = data.draw(st.sampled_from([name for name in names if names.count(name) == 1]))
    found = unnested(only_batch(messages, {name}))
    assert_same(found.select([name]), unnested(expected).select([name]))


def test_a_damaged_message_is_refused_just_when_python_refuses_it():
    whole = rb'{"x": -1.5e3, "u": {"s": "a\u00e9\n", "t": [true, null, {"k": []}, 0], "f": false}}'
    pick, messages = random.Random(0), []
    for _ in range(5000):
        text = bytearray(whole)
        for _ in range(pick.randint(1, 2)):
            at = pick.randrange(len(text))
            text[at : at + pick.choice([0, 1, 1, 99])] = pick.choices(b'{}[]",:\\ 0-.eu\0\xff')
        messages += [bytes(text), whole]
    decoded = decode_json(messages, {"x"})
    found = dict.fromkeys((index for index, _ in decoded.failures), "bad")
    for batch, indices in decoded.batches:
        rows = zip(indices.tolist(), batch.to_pylist(), strict=True)
        found |= {index: row.get("x") for index, row in rows}
    for index, message in enumerate(messages):
        try:
            expected = json.loads(message.decode()).get("x") if message != b"{}" else "bad"
        except (ValueError, AttributeError):
            expected = "bad"
        is_huge = isinstance(expected, float) and math.isinf(expected)
        assert is_huge or found[index] == expected, message


ANYTHING = [b'["a", 1]', b'{"k": 1, "k": [{}, 2]}', b"1e999", b'"\\ud800"', b"true", b"2.5", b"[]"]


@pytest.mark.parametrize(
    "form", [b'{"p": {"u": %b, "x": 7}}', b'[{"u": %b, "p": {"x": 7}}]', b'{"p.x": 7, "u": %b}\n']
)
def test_fields_that_are_not_in_use_may_hold_anything(form):
    batch = only_batch([form % value for value in ANYTHING], {"p.x"})
    assert unnested(batch)["p.x"].to_pylist() == [7] * len(ANYTHING)


def test_an_array_of_mixed_values_is_text_unless_it_is_asked_for():
    message = b'{"x": 1.0, "tags": ["a", 1]}'
    assert only_batch([message]).to_pylist() == [{"x": 1.0, "tags": '["a", 1]'}]
    assert len(decode_json([message], {"tags"}).failures) == 1


def test_keys_that_are_data_do_not_become_columns_without_end():
    messages = [b'{"by_user": {"u%d": 1}, "x": %d}' % (i, i) for i in range(3000)]
    batch = unnested(only_batch(messages, {"x"}))
    assert batch["x"].to_pylist() == list(range(3000)) and batch.num_columns < 200


def test_many_fields_and_many_rows_in_a_message():
    rows = [{f"x{j}": i * j for j in range(1500)} for i in range(30)]
    messages = [b'{"x0": 0}', json.dumps(rows).encode()]
    assert only_batch(messages).to_pylist()[1:] == rows


def test_a_key_is_the_same_however_it_is_escaped():
    decoded = decode_json([b'{"\\u0078": 1}', b'{"x": 2}'], {"x"})
    assert np.concatenate([batch["x"] for batch, _ in decoded.batches]).tolist() == [1, 2]


def test_numbers_in_a_field_that_was_left_out_are_still_reported():
    sketch = ss.Sketch().update(pa.table({"x": [1.0], "late": ["soon"]}))
    batch = only_batch([b'{"x": 1, "late": [1]}', b'{"x": 2, "late": 3}'], {"x"})
    with pytest.warns(ss.SketchWarning, match="'late' held no numbers"):
        sketch.update(batch)
