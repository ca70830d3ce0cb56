"""A real Dask cluster, as an executor and under Dask's own collections."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from dask import config, delayed
from distributed import WorkerPlugin
from numpy.testing import assert_allclose

import streamsketch as ss
from bench.clusters import local_dask
from streamsketch import finalize
from streamsketch.engines.dask import ingest
from tests import real_data
from tests.engines import checks

SKETCHED = {"rank": 3, "exact": False, "embedding_size": 64, "source": "rows", "keep_q": True}


@pytest.fixture(scope="module", autouse=True)
def client():
    with local_dask(2) as client:
        yield client


def frame_of(parts):
    with config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(delayed, parts)), meta=parts[0][:0], verify_meta=False)


def test_flights_regression_through_a_client_survives_a_killed_worker(client, tmp_path):
    pq.write_table(checks.flights(), tmp_path / "flights.parquet", row_group_size=30_000)
    strike = checks.mishap(str(tmp_path / "struck"), "killed")

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and "merge" in str(key):
                strike()

    client.register_plugin(Killer(), name="killer")
    checks.check_flights(lambda: ss.ingest(tmp_path / "flights.parquet", executor=client))
    client.wait_for_workers(2)
    client.unregister_worker_plugin("killer")
    assert (tmp_path / "struck").exists()


def test_fashion_pca_through_a_client_is_as_accurate(client):
    checks.check_fashion(ss.ingest(real_data.fashion_mnist(), executor=client, source="images"))


def test_flights_regression_of_a_dataframe_survives_a_failed_task(tmp_path):
    strike = checks.mishap(str(tmp_path / "struck"), "failed")

    def risky(part, partition_info=None):
        if partition_info["number"] == 3:
            strike()
        return part

    frame = dd.from_pandas(checks.flights().to_pandas(), npartitions=6)
    checks.check_flights(lambda: ingest(frame.map_partitions(risky, meta=frame._meta)))
    assert (tmp_path / "struck").exists()


def test_fashion_pca_of_an_array_survives_a_killed_worker(client, tmp_path):
    strike = checks.mishap(str(tmp_path / "struck"), "killed")
    path = tmp_path / "images.npy"
    np.save(path, real_data.fashion_mnist())

    def load(block_id=None):
        if block_id[0] == 3:
            strike()
        return np.array(np.split(np.load(path, mmap_mode="r"), 5)[block_id[0]])

    images = da.map_blocks(load, chunks=((14_000,) * 5, (784,)), meta=np.empty((0, 0), np.uint8))
    checks.check_fashion(ingest(images, source="images"))
    client.wait_for_workers(2)
    assert (tmp_path / "struck").exists()


@pytest.mark.parametrize("passes", [1, 2])
def test_an_array_in_any_chunks_gives_the_q_of_one_process(rng, passes):
    A = rng.standard_normal((900, 30)) / np.arange(1, 31)
    array = da.from_array(A, chunks=((0, 300, 1, 0, 99, 500), (7, 23)))
    ours = finalize.qb(ingest(array, passes=passes, **SKETCHED))
    theirs = finalize.qb(ss.ingest(A, passes=passes, **SKETCHED))
    assert_allclose(ours.Q @ ours.B, theirs.Q @ theirs.B, atol=1e-8)


def test_chunks_of_unknown_size_on_the_local_scheduler(rng):
    A = rng.standard_normal((200, 6))
    array = da.from_array(A, chunks=(50, 4))
    with config.set(scheduler="threads"):
        checks.check_same(ingest(array[array[:, 0] > 0]), ss.ingest(A[A[:, 0] > 0]))
        assert ingest(array[array[:, 0] > 99]).n_rows == 0


def test_partitions_share_their_columns_where_the_first_are_empty_or_null():
    nulls = pd.DataFrame({"a": [1.0, 2.0], "v": [None, None]})
    lists = pd.DataFrame({"a": [3.0, 4.0], "v": [[1.0, 2.0], [5.0, 6.0]]})
    sketch = ingest(frame_of([nulls[:0], nulls, lists]), missing="zero")
    assert sketch.columns == ("a", "v[0]", "v[1]")
    assert_allclose(finalize.stats(sketch)["mean"], [2.5, 1.5, 2.0])
    ragged = pd.DataFrame({"a": [3.0, 4.0], "v": [[1.0], [5.0, 6.0]]})
    with pytest.raises(ss.DataError, match="1 values in .*partition 1"):
        ingest(frame_of([lists, ragged]))


def test_what_cannot_be_sketched_is_refused(client):
    with pytest.raises(ss.DataError, match="Expected a Dask"):
        ingest(np.eye(3))
    with pytest.raises(ss.DataError, match="must be 2-D"):
        ingest(da.ones(5))
    with pytest.raises(ss.SketchError, match="needs the time"):
        ss.ingest(np.eye(3), executor=client, half_life=5)


@pytest.mark.parametrize("width", [4, 2])
@pytest.mark.parametrize("change", [lambda a: np.vstack([a, 2 * a]), lambda a: a[:3]])
def test_chunks_of_other_lengths_than_declared_give_their_rows(rng, change, width):
    A = rng.standard_normal((30, 4))
    sketch = ingest(da.from_array(A, chunks=(10, width)).map_blocks(change, dtype=float))
    rows = np.vstack([change(part) for part in np.split(A, 3)])
    assert sketch.n_rows == len(rows)
    assert_allclose(finalize.stats(sketch)["mean"], rows.mean(0))


def test_tall_chunks_are_not_cut_by_a_wrong_length():
    def longer(chunk):
        return np.broadcast_to(1.0, (len(chunk) + 1, 1))

    array = da.ones((2**25, 2), chunks=(-1, 1)).map_blocks(longer, meta=np.empty((0, 0)))
    with pytest.raises(ss.DataError, match="chunks promise"):
        ingest(array)


def test_times_have_their_unit_on_the_workers():
    parts = [pd.DataFrame({"x": [i], "t": [1_700_000_000_000 + 60_000 * i]}) for i in range(2)]
    sketch = ingest(frame_of(parts), half_life="1m", time="t", time_unit="ms")
    assert_allclose(finalize.stats(sketch)["mean"], [2 / 3])
    with pytest.raises(ss.DataError, match='time_unit="ms"'):
        ingest(frame_of(parts), half_life="1m", time="t")
