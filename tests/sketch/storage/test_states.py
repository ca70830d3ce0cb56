import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sketch.storage import FORMAT_VERSION, container, is_sketch_file

SKETCHED = {"exact": False, "range_size": 3, "embedding_size": 5}
# Options and the shape of the data.
KINDS = {
    "empty": ({"seed": 2**70, "source": "né", "exclude": ["a", 1]}, (0, 3)),
    "narrow": ({}, (9, 3)),
    "narrow keep_q": ({"keep_q": True}, (9, 3)),
    "short": ({"keep_q": True}, (2, 257)),
    "sketched": (SKETCHED | {"keep_q": True}, (9, 4)),
    "range only": (SKETCHED | {"embedding_size": 0}, (9, 4)),
    "embedding only": (SKETCHED | {"range_size": 0}, (9, 4)),
}


def sketch_of(kind, dtype="f8"):
    options, shape = KINDS[kind]
    return ss.Sketch(2, **options).update(np.random.default_rng(0).random(shape).astype(dtype))


def edited(sketch, change):
    """A file with a true checksum, as another release or a faulty writer would make it."""
    header, arrays = container.unpack(memoryview(sketch.to_bytes()), "")
    change(header, arrays)
    return container.pack(header, arrays)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_round_trip_keeps_every_bit(kind, dtype, tmp_path):
    sketch = sketch_of(kind, dtype).decay(0.5)
    sketch.save(tmp_path / "a.sketch")
    loaded = ss.load(tmp_path / "a.sketch")
    assert loaded.to_bytes() == sketch.to_bytes() == (tmp_path / "a.sketch").read_bytes()
    assert loaded.info() == sketch.info()
    if sketch.n_rows:
        assert finalize.stats(loaded) == finalize.stats(sketch)
        assert_array_equal(finalize.svd(loaded).components, finalize.svd(sketch).components)


def test_counts_and_ignored_columns_are_saved():
    table = pa.table({"a": [1.0, None, 3.0], "note": ["x", "y", "z"]})
    with pytest.warns(ss.SketchWarning):
        sketch = ss.Sketch().update(table, offset=0).update(table[:2], offset=0)
    loaded = ss.Sketch.from_bytes(sketch.to_bytes())
    assert (loaded.n_rows, loaded.n_dropped, loaded.n_replayed) == (2, 1, 2)
    assert (loaded.columns, loaded.ignored_columns) == (("a",), ("note",))
    assert finalize.stats(loaded)["missing"].to_pylist() == [1]


def test_a_sketch_whose_rows_were_all_dropped_is_saved_and_goes_on():
    with pytest.warns(ss.SketchWarning):
        sketch = ss.Sketch().update(np.full((2, 3), np.nan))
    loaded = ss.Sketch.from_bytes(sketch.to_bytes()).update(np.eye(3))
    assert (loaded.n_rows, loaded.n_dropped) == (3, 2)


def test_plain_arrow_reads_the_file_as_documented():
    A = np.array([[1.0, 7.0], [3.0, -2.0]])
    table = pa.ipc.open_file(ss.Sketch(source="s").update(A).to_bytes()).read_all()
    header = json.loads(table["streamsketch_header"][0].as_py())
    row = 1 + header["arrays"].index(["moments.maximum", "float64", [2]])
    assert table["float64"][row].as_py() == [3.0, 7.0]
    assert (header["format_version"], header["options"]) == (1, {"source": "s"})
    assert header["ledger"]["spans"] == {"s": [[0, 2]]}


def test_every_truncation_is_refused():
    whole = sketch_of("narrow").to_bytes()
    for damaged in [*(whole[:length] for length in range(len(whole))), whole[1:], whole + b"\0"]:
        with pytest.raises(ss.FormatError):
            ss.Sketch.from_bytes(damaged)


def test_a_flip_in_any_byte_is_refused():
    whole = sketch_of("sketched").to_bytes()
    for at in range(len(whole)):
        damaged = bytearray(whole)
        damaged[at] ^= 1 << at % 8
        with pytest.raises(ss.FormatError):
            ss.Sketch.from_bytes(damaged)


def test_a_damaged_file_is_named_and_told_from_data(tmp_path):
    cut, data, feather = (tmp_path / name for name in ("cut.sketch", "a.parquet", "a.arrow"))
    cut.write_bytes(sketch_of("narrow").to_bytes()[:-100])
    table = pa.table({"a": [1.0]})
    pq.write_table(table, data)
    with pa.ipc.new_file(feather, table.schema) as writer:
        writer.write_table(table)
    with pytest.raises(ss.FormatError, match=r"cut\.sketch is damaged"):
        ss.load(cut)
    for path in (data, feather):
        with pytest.raises(ss.FormatError, match=rf"{path.name} is not a sketch.*ingest"):
            ss.load(path)
    assert [is_sketch_file(p) for p in (cut, data, feather, tmp_path)] == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, _: h.update(format_version=FORMAT_VERSION + 1), "format version 2.*Upgrade"),
        (lambda h, _: h["options"].update(novelty=1), "novelty.*upgrade"),
        (lambda h, _: h["options"].update(operator="novelty"), "novelty.*upgrade"),
        (lambda h, _: h["sections"].update(novelty={}), "novelty.*upgrade"),
    ],
)
def test_a_file_from_a_newer_release_asks_for_an_upgrade(change, message):
    with pytest.raises(ss.FormatError, match=message):
        ss.Sketch.from_bytes(edited(sketch_of("narrow"), change))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "empty"])
def test_any_array_of_the_wrong_shape_or_type_or_with_nan_is_refused(kind):
    sketch = sketch_of(kind)
    assert ss.Sketch.from_bytes(edited(sketch, lambda *_: None)).n_rows == sketch.n_rows
    spoilers = [
        lambda a: a[1:],
        lambda a: a[..., 1:],
        lambda a: np.zeros(a.shape, np.uint8),
        lambda a: np.full(a.shape, np.nan),
    ]
    for name, array in container.unpack(memoryview(sketch.to_bytes()), "")[1].items():
        for spoilt in (spoil(array) for spoil in spoilers):
            if array.size:
                contents = edited(sketch, lambda _, arrays, n=name, a=spoilt: arrays.update({n: a}))
                with pytest.raises(ss.FormatError):
                    ss.Sketch.from_bytes(contents)


@pytest.mark.parametrize(
    "change",
    [
        lambda h, _: h.pop("ledger"),
        lambda h, _: h.pop("layout"),
        lambda h, _: h["sections"].pop("embedding"),
        lambda h, _: h["sections"]["moments"].update(weight=-1.0),
        lambda h, _: h["sections"]["moments"].update(count=None),
        lambda h, _: h["sections"]["moments"].update(count=2.5),
        lambda h, _: h["plan"].update(embedding_size=6),
        lambda h, _: h.update(n_dropped="many"),
    ],
)
def test_an_inconsistent_header_is_refused(change):
    with pytest.raises(ss.FormatError):
        ss.Sketch.from_bytes(edited(sketch_of("sketched"), change))


def test_a_path_given_as_bytes_points_to_load():
    with pytest.raises(ss.FormatError, match=r"bytes.*streamsketch\.load"):
        ss.Sketch.from_bytes("a.sketch")


@pytest.mark.parametrize(
    "change",
    [
        lambda header, arrays: header["options"].pop("missing"),
        lambda header, arrays: arrays["fills.values"].fill(1e300),
    ],
)
def test_impossible_fills_are_refused(change):
    sketch = ss.Sketch(missing="mean").update(np.array([[1, 2], [np.nan, 3], [4, 5]]))
    with pytest.raises(ss.FormatError, match="fills are impossible"):
        ss.Sketch.from_bytes(edited(sketch, change))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("range.B", -1e300),
        ("embedding.data", 1e170),
        ("moments.squares", 1e300),
        ("moments.squares", -1),
        ("moments.offset", 1e196),
    ],
)
def test_numbers_that_no_rows_could_give_are_refused(name, value):
    with pytest.raises(ss.FormatError, match="holds numbers that no rows could give"):
        ss.Sketch.from_bytes(edited(sketch_of("sketched"), lambda _, a: a[name].fill(value)))


def test_a_count_beyond_any_offset_is_refused():
    def change(header, arrays):
        header["sections"]["moments"]["count"] = 2**63

    with pytest.raises(ss.FormatError, match=r"moments\.count"):
        ss.Sketch.from_bytes(edited(sketch_of("sketched"), change))


@pytest.mark.parametrize("weight", [1e-300, 1, 1e18])
def test_the_largest_numbers_that_rows_can_give_load(weight):
    rows = np.array([[1e140, weight], [-1e140, weight], [np.nan, weight]])
    sketch = ss.ingest(rows, weight="x1", missing="mean")
    loaded = ss.Sketch.from_bytes(sketch.to_bytes())
    assert ss.finalize.stats(loaded) == ss.finalize.stats(sketch)
