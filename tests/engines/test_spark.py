"""Real Spark, in one local session."""

import importlib.util
import os
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize
from streamsketch.engines.spark import ingest
from tests import real_data
from tests.engines import checks


@pytest.fixture(scope="module")
def spark():
    has_java = shutil.which("java") or "JAVA_HOME" in os.environ
    if not (importlib.util.find_spec("pyspark") and has_java):
        stop = pytest.fail if os.environ.get("STREAMSKETCH_REQUIRE_SPARK") else pytest.skip
        stop("needs Java and pip install 'streamsketch[spark]'")
    from bench.clusters import local_spark

    # Two tries for each task, and room for a Fashion-MNIST sketch but little more.
    with local_spark("local[2,2]", {"spark.driver.maxResultSize": "40m"}) as session:
        yield session


def risky(df, marker, how):
    """`df`, but the task of the second partition stops once, part of the way through."""
    from pyspark import TaskContext
    from pyspark.sql import functions

    strike, seen = checks.mishap(str(marker), how), []

    # Only one number a row makes this extra trip to Python.
    @functions.pandas_udf("boolean")
    def passes(numbers):
        seen.append(TaskContext.get().partitionId())
        if seen.count(1) == 3:
            strike()
        return numbers >= 0

    return df.where(passes(functions.spark_partition_id()))


def written(spark, folder, table, count):
    size = -(-len(table) // count)
    for part in range(count):
        pq.write_table(table.slice(part * size, size), folder / f"{part}.parquet")
    return spark.read.parquet(str(folder))


def test_dense_sparse_and_null_vectors_keep_their_order_through_a_tree(spark, rng):
    from pyspark.ml.linalg import Vectors, VectorUDT
    from pyspark.sql.types import StructType

    A = rng.standard_normal((100, 4)) * (rng.random((100, 4)) < 0.6)
    A[:40] = A[70] = 0
    vectors = [
        Vectors.dense(row) if i % 3 == 0 else Vectors.sparse(4, np.flatnonzero(row), row[row != 0])
        for i, row in enumerate(A)
    ]
    rows = [(None if i < 40 or i == 70 else vector,) for i, vector in enumerate(vectors)]
    parts = [[], rows[:40], rows[40:60], [], rows[60:90], rows[90:]]
    rdd = spark.sparkContext.parallelize(parts, len(parts)).flatMap(lambda part: part)
    df = spark.createDataFrame(rdd, StructType().add("a.b", VectorUDT()))
    sketch = ingest(df, missing="zero", keep_q=True)
    assert sketch.columns == tuple(f"a.b[{j}]" for j in range(4))
    found = finalize.qb(sketch)
    assert_allclose(found.Q @ found.B, A, atol=1e-10)


def test_flights_regression_survives_a_failed_task(spark, tmp_path):
    df = risky(written(spark, tmp_path, checks.flights(), 2), tmp_path / "_struck", "failed")
    checks.check_flights(lambda: ingest(df))
    assert (tmp_path / "_struck").exists()


def test_fashion_pca_of_an_array_column_survives_a_killed_worker(spark, tmp_path):
    pixels = pa.FixedSizeListArray.from_arrays(real_data.fashion_mnist().ravel(), 784)
    df = written(spark, tmp_path, pa.table({"pixels": pixels}), 2)
    checks.check_fashion(ingest(risky(df, tmp_path / "_struck", "killed"), source="images"))
    assert (tmp_path / "_struck").exists()


def test_a_second_pass_finds_a_better_basis(spark, tmp_path, rng):
    A = rng.standard_normal((2000, 60)) / np.arange(1, 61) ** 0.7
    df = written(spark, tmp_path, pa.table({"v": list(A)}), 1)
    found = finalize.qb(ingest(df, rank=3, exact=False, passes=2, source="rows"))
    once = finalize.qb(ss.ingest(A, rank=3, exact=False, source="rows/0"))
    best = np.linalg.norm(np.linalg.svdvals(A)[3:])
    assert 0 <= found.error - best < (once.error - best) / 3


def test_a_ragged_row_is_reported_as_in_one_process(spark):
    df = spark.range(0, 100, 1, 2).selectExpr("if(id = 50, array(id), array(id, id)) as v")
    with pytest.raises(ss.DataError, match="1 values in .*partition 1"):
        ingest(df)


def test_a_sketch_beyond_the_result_limit_says_what_to_do(spark):
    df = spark.range(0, 700_000, 1, 1).selectExpr(*(f"rand({j}) as x{j}" for j in range(9)))
    with pytest.raises(ss.SketchError, match="maxResultSize.*keep_q"):
        ingest(df, keep_q=True)


def test_no_rows_give_an_empty_sketch_and_other_data_is_refused(spark):
    assert ingest(spark.range(0)).n_rows == 0
    with pytest.raises(ss.DataError, match="Expected a Spark"):
        ingest(np.eye(3))


def test_levels_are_found_in_every_partition_and_weights_are_read(spark):
    df = spark.range(0, 4, 1, 2).selectExpr("named_struct('c', id div 3) as s", "id + 1 as w")
    sketch = ss.engines.spark.ingest(df, categories=["s.c"], weight="w")
    assert sketch.columns == ("s.c=0", "s.c=1")
    assert ss.finalize.stats(sketch)["mean"].to_pylist() == pytest.approx([0.6, 0.4])


def counted_join(spark, *columns):
    """A join, and a count of the rows that have gone into its shuffle."""
    seen = spark.sparkContext.accumulator(0)

    def count(batches):
        for batch in batches:
            seen.add(len(batch))
            yield batch

    left = spark.range(0, 60, 1, 2).mapInArrow(count, "id long")
    right = spark.range(0, 60, 1, 2).selectExpr("id", *columns)
    return left.join(right.hint("merge"), "id"), seen


@pytest.mark.slow
def test_a_join_shuffles_once_a_pass(spark):
    columns = "2 * id as y", "string(id / 4) as price", "array('a') as tags", "struct(id as z) as s"
    df, seen = counted_join(spark, *columns)
    with pytest.warns(ss.SketchWarning, match="being text.*price") as heard:
        sketch = ingest(df)
    assert (sketch.n_rows, sketch.columns, len(heard)) == (60, ("id", "y", "s.z"), 1)
    assert seen.value == 60
    sketch = ingest(df, columns=["y", "price"], rank=1, exact=False, passes=2)
    assert_allclose(finalize.stats(sketch)["mean"], [59, 59 / 8])
    assert seen.value == 180


@pytest.mark.slow
def test_the_lengths_of_arrays_cost_one_shuffle_in_all(spark):
    df, seen = counted_join(spark, "array(id, id) as u", "array(id) as v")
    assert ingest(df).columns == ("id", "u[0]", "u[1]", "v[0]")
    assert seen.value == 120


def test_times_have_their_unit_on_the_executors(spark):
    df = spark.range(0, 2, 1, 2).selectExpr("id as x", "1700000000000 + 60000 * id as t")
    sketch = ingest(df, half_life="1m", time="t", time_unit="ms")
    assert_allclose(finalize.stats(sketch)["mean"], [2 / 3])
