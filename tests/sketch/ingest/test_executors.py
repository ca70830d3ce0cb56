"""`ingest(executor=...)` on pools of processes and of threads."""

import multiprocessing
import os
import pickle
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch._base import threads as _threads
from streamsketch._sketch.ingest import planning, runners
from streamsketch._sketch.ingest.tasks import Job
from tests import real_data
from tests.engines import checks

SKETCHED = {"rank": 3, "exact": False, "embedding_size": 64, "source": "rows"}


class Watched(ThreadPoolExecutor):
    """Pickles its tasks, notes their sizes, and fails the first few."""

    def __init__(self, size=3, failures=0):
        super().__init__(size)
        self.sent, self.failures = [], failures

    def submit(self, *task):
        packed = pickle.dumps(task)
        self.sent.append(len(packed))
        if len(self.sent) > self.failures:
            return super().submit(*pickle.loads(packed))
        future = Future()
        future.set_exception(ConnectionError("a passing fault"))
        return future


def processes(size):
    return ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def pool():
    with processes(2) as executor:
        yield executor


@pytest.fixture
def A(rng):
    return rng.standard_normal((3000, 30)) / np.arange(1, 31) + 2


def table_of(A):
    return pa.table({f"x{j}": column for j, column in enumerate(A.T)})


def write(folder, A, name="a"):
    pq.write_table(table_of(A), folder / f"{name}.parquet", row_group_size=100)
    return folder


def test_flights_regression_on_processes_equals_that_of_one(pool, tmp_path):
    pq.write_table(checks.flights(), tmp_path / "flights.parquet", row_group_size=30_000)
    checks.check_flights(lambda: ss.ingest(tmp_path, executor=pool))


def test_fashion_pca_on_processes_is_as_accurate(pool):
    checks.check_fashion(ss.ingest(real_data.fashion_mnist(), executor=pool, source="images"))


@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.parametrize("form", ["array", "table", "files"])
def test_a_task_a_worker_gives_the_same_q_in_the_same_order(A, tmp_path, form, passes):
    data = {"array": A, "table": table_of(A), "files": write(tmp_path, A)}[form]
    options = SKETCHED | {"keep_q": True, "passes": passes}
    with Watched(5) as executor:
        spread = ss.ingest(data, executor=executor, **options)
    alone = ss.ingest(data, **options)
    checks.check_same(spread, alone)
    ours, theirs = finalize.qb(spread), finalize.qb(alone)
    assert_allclose(ours.Q @ ours.B, theirs.Q @ theirs.B, atol=1e-8)
    assert len(executor.sent) == 5 * passes
    assert max(executor.sent) < A.nbytes / 4


def test_a_reader_that_reuses_its_buffer_is_read_only_a_little_ahead(A, monkeypatch):
    monkeypatch.setattr(planning, "_ROUND_BYTES", 48_000)
    finished, ahead, results = [], [], runners.PoolRound.results

    def counted(self, advance):
        return results(self, lambda rows, _: finished.append(rows))

    def reader():
        buffer = np.empty((50, 30))
        for start in range(0, len(A), 50):
            ahead.append(start - sum(finished))
            buffer[:] = A[start : start + 50]
            yield buffer

    monkeypatch.setattr(runners.PoolRound, "results", counted)
    with Watched() as executor:
        sketch = ss.Sketch(**SKETCHED).update(A[:7]).ingest(reader(), executor=executor)
    checks.check_same(sketch, ss.Sketch(**SKETCHED).update(A[:7]).update(A))
    assert max(ahead) < 500


def test_rows_already_held_are_skipped_with_one_warning(A, tmp_path):
    sketch = ss.ingest(write(tmp_path, A[:1000]), **SKETCHED)
    write(tmp_path, A[1000:], "b")
    name = f"rows:{os.path.realpath(tmp_path / 'b.parquet')}"
    sketch.update(table_of(A[1150:1320]), source=name, offset=150)
    with Watched() as executor, pytest.warns(ss.SketchWarning, match="Skipped 1,170") as caught:
        sketch.ingest(tmp_path, executor=executor)
    assert (len(caught), sketch.n_replayed) == (1, 1170)
    checks.check_same(sketch, ss.ingest(tmp_path, **SKETCHED))


def test_a_filtered_dataset_named_twice_counts_once(A, tmp_path):
    dataset = ds.dataset(write(tmp_path, A)).filter(ds.field("x0") > 2)
    with Watched() as executor, pytest.warns(ss.SketchWarning, match="Skipped"):
        sketch = ss.ingest([dataset, dataset], executor=executor)
    checks.check_same(sketch, ss.ingest(A[A[:, 0] > 2]))


def test_the_warning_of_several_workers_comes_once():
    first = pa.record_batch({"a": [1.0], "b": ["text"]})
    table = pa.table({"a": np.arange(90.0), "b": np.arange(90.0)})
    with Watched() as executor, pytest.warns(ss.SketchWarning, match="held no numbers") as caught:
        ss.ingest(first).ingest(table, executor=executor)
    assert len(caught) == 1


def test_a_task_that_fails_once_counts_once(A):
    with Watched(failures=2) as executor:
        checks.check_same(ss.ingest(A, executor=executor, **SKETCHED), ss.ingest(A, **SKETCHED))


def test_a_failure_leaves_the_sketch_unchanged(A):
    sketch = ss.ingest(A, missing="error")
    before = sketch.to_bytes()
    with Watched(failures=99) as executor, pytest.raises(ConnectionError):
        sketch.ingest(A, executor=executor)
    A[2500, 3] = np.nan
    with Watched() as executor, pytest.raises(ss.DataError, match="'x3'.*2,?500"):
        sketch.ingest(A, executor=executor)
    assert len(executor.sent) == 3
    with processes(1) as executor, pytest.raises(BrokenExecutor):
        executor.submit(os._exit, 1)
        sketch.ingest(A[:10], executor=executor)
    assert sketch.to_bytes() == before


def test_workers_share_the_cores(A, monkeypatch):
    monkeypatch.setattr(runners, "worker_count", lambda workers=None: workers or 12)
    with Watched(4) as executor:
        assert [runners.Runner(executor, given).threads for given in (None, 2)] == [3, 2]
    seen = []
    job = Job(ss.ingest(A)._state, 37)
    job.sketch(lambda writer: seen.extend([writer.workers, _threads.worker_count()]))
    assert seen == [37, 37]


def test_no_rows_need_no_task(A):
    with Watched() as executor:
        assert ss.ingest(A[:0], executor=executor).n_rows == len(executor.sent) == 0


def test_a_half_life_and_a_false_executor_are_refused(A):
    with Watched() as executor, pytest.raises(ss.SketchError, match="needs the time"):
        ss.ingest(A, executor=executor, half_life="1h")
    with pytest.raises(ss.SketchError, match="executor must be"):
        ss.ingest(A, executor=4)


def test_weights_reach_the_workers(rng):
    table = pa.table({"x": rng.random(1000), "w": rng.random(1000), "name": ["a"] * 1000})
    with ThreadPoolExecutor(2) as pool:
        sketch = ss.ingest(table, weight="w", executor=pool)
    expected = np.average(table["x"], weights=table["w"])
    assert finalize.stats(sketch)["mean"][0].as_py() == pytest.approx(expected)
