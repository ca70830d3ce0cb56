"""Users' parts on every path through a sketch, against NumPy."""

import inspect
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import ClassVar

import cloudpickle
import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import streamsketch as ss
from examples.datasets import write_shards
from streamsketch._base.config import registry
from streamsketch.parts import Field, Part, register
from tests.parts.cases import PARTS, Cubes, Lottery, Scatter, Tally, assert_holds, local_part

KINDS = {
    "exact": {},
    "randomized": {"exact": False, "range_size": 3, "embedding_size": 16},
    "adaptive": {"exact": False, "adaptive": True, "range_size": 3},
}
NAMES = list("abcdef")


@pytest.fixture(params=KINDS)
def options(request):
    return {"rank": 2, "parts": PARTS} | KINDS[request.param]


@pytest.fixture
def A(rng):
    return rng.normal(np.arange(6), 2, (400, 6)) * (rng.random((400, 6)) < [1, 1, *[0.6] * 4])


@pytest.fixture
def gappy(A, rng):
    return np.where(rng.random(A.shape) < 0.05, np.nan, A)


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def table(A, **more):
    return pa.table(dict(zip(NAMES, A.T, strict=True)) | more)


def reopened(holder):
    return type(holder).from_bytes(holder.to_bytes())


def imputed(A, weights=None):
    means = np.ma.average(np.ma.masked_invalid(A), axis=0, weights=weights).data
    return np.where(np.isfinite(A), A, means)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array, table])
def test_batches_of_any_form_with_answers_and_saves_between_them(options, A, form):
    sketch = ss.Sketch(**options)
    for start, stop in [(0, 1), (1, 150), (150, 153), (153, 400)]:
        assert_holds(sketch.update(form(A[start:stop])), A[:stop])
        sketch = reopened(sketch)
    assert_holds(sketch, A)


def test_single_rows(options, A):
    sketch = ss.Sketch(**options)
    for row in A:
        sketch.update(row)
    assert_holds(sketch, A)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_narrow_types_arrive_as_float64(options, A, form, dtype):
    A = (100 * A).astype(dtype)
    assert_holds(ss.ingest(form(A), **options), A.astype(float))


def test_a_second_pass_counts_no_row_twice(options, A):
    assert_holds(reopened(ss.ingest(A, passes=2, **options)), A)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_wide_rows_that_are_still_buffered(rng, form):
    A = rng.normal(size=(12, 300))
    A[3, 7] = np.nan
    first, second = (ss.ingest(form(rows), parts=PARTS, missing="mean") for rows in (A[:5], A[5:]))
    sketch = reopened(first.merge(second).decay(0.5))
    assert_holds(sketch, imputed(A), np.full(12, 0.5))
    assert sketch._state.is_buffered


def test_a_long_block_is_handed_over_in_pieces(A, monkeypatch):
    monkeypatch.setattr("streamsketch.parts._custom._BLOCK_NUMBERS", 400)
    monkeypatch.setattr("streamsketch.parts._block._TILE_NUMBERS", 100)
    assert_holds(ss.ingest(A, parts=PARTS), A)


def test_centred_tiles_keep_their_digits_far_from_zero(options, A):
    far = A + 1e12
    sketch = ss.ingest(far[:100], **options).merge(reopened(ss.ingest(far[100:], **options)))
    assert_allclose(sketch.part(Scatter).matrix, 399 * np.cov((far - 1e12).T), atol=1e-8)


def test_weights_and_decay(options, A, rng):
    weights = rng.uniform(0, 3, 400) * (np.arange(400) >= 50)
    rows, sketch = table(A, w=weights), ss.Sketch(weight="w", **options).decay(0.5)
    sketch = reopened(sketch.update(rows[:50])).update(rows[50:200]).decay(0.25).update(rows[200:])
    assert_holds(sketch, A, weights * np.repeat([0.25, 1], 200))


@pytest.mark.filterwarnings("ignore:.*[Dd]ropped")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, table])
def test_each_rule_for_missing_values(options, gappy, form):
    gappy[5, 2] = np.inf
    known = np.isfinite(gappy)
    rules = {"drop": gappy[known.all(1)], "zero": np.where(known, gappy, 0), "mean": imputed(gappy)}
    for rule, expected in rules.items():
        assert_holds(reopened(ss.ingest(form(gappy), missing=rule, **options)), expected)
    sketch = ss.ingest(form(rules["drop"]), missing="error", **options)
    with pytest.raises(ss.DataError):
        sketch.update(form(gappy))
    assert_holds(sketch, rules["drop"])


@pytest.mark.filterwarnings("ignore:.*[Dd]ropped")
def test_a_block_that_skips_the_buffer_is_cleaned_first(options, A):
    long = np.tile(A, (200, 1))
    long[70_001, 2] = np.nan
    assert_holds(ss.ingest(long, **options), np.delete(long, 70_001, axis=0))


def test_final_means_fill_in_through_merges_saves_decay_and_other_orders(options, gappy, rng):
    gappy[:100, 3] = np.nan
    weights = rng.uniform(0.5, 3, 400)
    rows, options = table(gappy, w=weights), options | {"missing": "mean", "weight": "w"}
    sketch = reopened(ss.ingest(rows[:100], **options)).update(rows[100:200])
    assert_holds(sketch, imputed(gappy[:200], weights[:200]), weights[:200])
    sketch.decay(0.5).merge(reopened(ss.ingest(rows[200:].select(list("cfwabed")), **options)))
    weights = weights * np.repeat([0.5, 1], 200)
    assert_holds(reopened(sketch), imputed(gappy, weights), weights)


@register
@dataclass(frozen=True)
class Gaps(Part):
    name = "tests:gaps"
    fields: ClassVar = {"counts": Field("d")}
    takes_nan = True
    counts: np.ndarray

    @classmethod
    def from_block(cls, block, context):
        return cls(np.isnan(block.to_numpy()).sum(axis=0))

    def merge(self, other, context):
        return Gaps(self.counts + other.counts)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, table])
def test_a_part_that_takes_nan_sees_it_and_no_rows_are_kept_for_it(gappy, form):
    gappy[5, 2] = -np.inf
    alone, beside = (
        reopened(ss.ingest(form(gappy), missing="mean", parts=parts))
        for parts in ([Gaps], [Gaps, *PARTS])
    )
    for sketch in (alone, beside):
        assert_array_equal(sketch.part(Gaps).counts, (~np.isfinite(gappy)).sum(axis=0))
    assert not alone._state.custom.incomplete
    assert_holds(beside, imputed(gappy))


def test_a_merge_reorders_every_column_axis_and_leaves_the_other_alone(options, A):
    order = [2, 5, 0, 1, 4, 3]
    other = reopened(ss.ingest(table(A[150:]).select(order), **options))
    assert_holds(reopened(ss.ingest(table(A[:150]), **options)).merge(other), A)
    assert_holds(ss.Sketch(**options).merge(other), A[150:, order])


def test_random_numbers_follow_the_seed_the_row_and_the_column(options, A):
    def drawn(*pieces, order=NAMES, **more):
        sketch = ss.Sketch(source="rows", **options, **more)
        for start, stop in pieces:
            sketch = reopened(sketch.update(table(A[start:stop]).select(order), offset=start))
        return sketch.part(Lottery)

    whole, split = drawn((0, 400)), drawn((300, 400), (0, 1), (1, 300), order=NAMES[::-1])
    assert 0 < whole.draw == split.draw < 0.05  # The least of 400 exceeds it once in 10⁹ times.
    assert_array_equal([whole.row, whole.labels], [split.row[::-1], split.labels[::-1]])
    reseeded = drawn((0, 400), seed=1)
    assert reseeded.draw != whole.draw and len({*whole.labels, *reseeded.labels}) == 12


def test_a_half_life(options, gappy):
    times, options = np.arange(400.0), options | {"half_life": 25, "missing": "mean"}
    sketch = ss.Sketch(**options).update(gappy[:100], time=times[:100])
    sketch = reopened(sketch).update(gappy[300:], time=times[300:])
    sketch.merge(reopened(ss.Sketch(**options).update(gappy[100:300], time=times[100:300])))
    weights = 2 ** ((times - 399) / 25)
    assert_holds(sketch, imputed(gappy, weights), weights)


def test_a_window_forgets_and_merges(options, gappy):
    rows = table(gappy, t=np.arange(400))
    window, other = (ss.Window(200, 50, missing="mean", **options) for _ in range(2))
    window = reopened(window.update(rows[:270], time="t"))
    assert_holds(window.sketch(), imputed(gappy[100:270]))
    window.merge(other.update(rows[270:].select(list("tfedcba")), time="t"))
    assert_holds(pickle.loads(pickle.dumps(window)).sketch(), imputed(gappy[200:]))


def test_threads_and_spawned_processes(options, gappy, pool, tmp_path):
    files = write_shards(table(gappy, t=np.arange(400)), tmp_path, 6)
    options |= {"missing": "mean"}
    with ThreadPoolExecutor(2) as threads:
        draws = set()
        for executor in (None, threads, pool):
            sketch = ss.ingest(files, executor=executor, exclude=["t"], passes=2, **options)
            assert_holds(sketch, imputed(gappy))
            draws.add(sketch.part(Lottery).draw)
            window = ss.Window(200, 50, **options).ingest(files, time="t", executor=executor)
            assert_holds(window.sketch(), imputed(gappy[200:]))
    assert len(draws) == 1


SCRIPT = """
if __name__ == "__main__":
    import concurrent.futures, multiprocessing, streamsketch as ss

    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.save("total", ss.ingest("data", executor=pool, parts=[Cubes]).part(Cubes).total)
"""


def test_a_part_defined_in_a_script_reaches_its_process_pool(A, tmp_path):
    write_shards(table(A), tmp_path / "data")
    (tmp_path / "script.py").write_text(inspect.getsource(inspect.getmodule(Cubes)) + SCRIPT)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=environment, check=True)
    assert_allclose(np.load(tmp_path / "total.npy"), (A**3).sum(axis=0))


def test_files_pickles_and_copies_go_their_own_way(options, A, tmp_path):
    sketch = ss.ingest(A[:200], **options)
    sketch.save(tmp_path / "a.sketch")
    for twin in (ss.load(tmp_path / "a.sketch"), pickle.loads(pickle.dumps(sketch)), sketch.copy()):
        assert_holds(twin.update(A[200:]), A)
    assert_holds(sketch, A[:200])
    with pytest.raises(ValueError, match="read-only"):
        sketch.part(Cubes).total[0] = 0


def test_a_class_that_came_by_value_can_be_defined_again(A, monkeypatch):
    pickled = cloudpickle.dumps(ss.ingest(A, parts=[local_part()]))
    monkeypatch.setattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", {})
    del registry.PARTS["tests:sums"]
    assert_allclose(pickle.loads(pickled).part(local_part()).total, A.sum(axis=0))


def test_a_file_names_its_unregistered_part_and_imports_nothing(A, tmp_path):
    ss.ingest(A, parts=[Cubes]).save(tmp_path / "a.sketch")
    # The part's name could be read as MODULE:CLASS, and such a module is at hand.
    (tmp_path / "acme.py").write_text("open('imported', 'w')")
    code = f"import sys; sys.path[:] = {['', *sys.path]}; import streamsketch as ss; "
    command = [sys.executable, "-c", code + "ss.load('a.sketch')"]
    error = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    last = error.splitlines()[-1]
    assert "FormatError" in last and "a.sketch" in last and "'acme:cubes' is not registered" in last
    assert "damaged" not in last and not (tmp_path / "imported").exists()


def test_a_file_is_refused_by_a_class_whose_fields_have_changed(A, monkeypatch):
    saved = ss.ingest(A, parts=[Cubes]).to_bytes()
    monkeypatch.setattr(Cubes, "fields", {"total": Field("dd")})
    with pytest.raises(ss.FormatError, match="Cubes does not fit"):
        ss.Sketch.from_bytes(saved)


def fails(*_):
    raise ZeroDivisionError("from the part")


FAULTS = [
    (fails, ZeroDivisionError, "from the part"),
    (lambda *_: Cubes(np.zeros(5)), ss.SketchError, r"Cubes.total has shape \(5,\)"),
    (lambda *_: Cubes([0.0] * 6), ss.SketchError, "not list"),
    (lambda *_: None, ss.SketchError, "not NoneType"),
]


@pytest.mark.parametrize("method", ["from_block", "merge", "decay"])
@pytest.mark.parametrize(("fault", "error", "message"), FAULTS)
def test_a_faulty_part_changes_nothing(options, A, method, fault, error, message, monkeypatch):
    sketch, other = (reopened(ss.ingest(rows, **options)) for rows in (A[:200], A[200:]))
    before, long = sketch.to_bytes(), np.tile(A, (200, 1))
    calls = {
        "from_block": [lambda: sketch.update(long), lambda: sketch.ingest(long)],
        "merge": [lambda: sketch.update(long), lambda: sketch.merge(other)],
        "decay": [lambda: sketch.decay(0.5)],
    }
    with monkeypatch.context() as patch:
        patch.setattr(Cubes, method, fault)
        for call in calls[method]:
            with pytest.raises(error, match=message):
                call()
    assert sketch.to_bytes() == before
    assert_holds(sketch.merge(other), A)


def test_a_part_that_fails_on_buffered_rows_loses_none(options, A, monkeypatch):
    sketch = ss.Sketch(**options)
    for row in A:
        sketch.update(row)
    with monkeypatch.context() as patch:
        patch.setattr(Cubes, "from_block", fails)
        with pytest.raises(ZeroDivisionError):
            sketch.part(Cubes)
    assert_holds(sketch, A)


def test_a_part_may_write_on_what_it_is_given(A, monkeypatch):
    def scribble(block, context):
        part, (tile, weights) = (
            Cubes(block.weights @ block.to_numpy() ** 3),
            next(block.centered_tiles()),
        )
        for array in (block.to_numpy(), block.to_sparse().data, block.weights, tile, weights):
            array[:] = 7
        return part

    monkeypatch.setattr(Cubes, "from_block", scribble)
    long = np.tile(A, (100, 1))
    for form in (np.array, np.asfortranarray, sparse.csr_array):
        assert_holds(ss.ingest(form(long), parts=PARTS), long)


def test_mistakes_are_explained(A):
    class Unregistered(Cubes):
        pass

    for parts, message in [
        ([Unregistered], "Unregistered is not registered"),
        (["acme:absent"], "'acme:absent' is not registered"),
        ([Cubes(np.zeros(2))], "A part is a class"),
        (["moments"], "built in"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            ss.Sketch(parts=parts)
    with pytest.raises(ss.SketchError, match="belongs to"):
        register(Unregistered)
    with pytest.raises(ss.SketchError, match="belongs to"):
        register(type("Moments", (Cubes,), {"name": "moments"}))
    with pytest.raises(ss.SketchError, match="empty"):
        ss.Sketch(parts=[Cubes]).part(Cubes)
    with pytest.raises(ss.SketchError, match=r"parts=\[Tally\]"):
        ss.ingest(A, parts=[Cubes]).part(Tally)
    with pytest.raises(ss.MergeError, match="parts"):
        ss.ingest(A, parts=[Cubes]).merge(ss.ingest(A))
