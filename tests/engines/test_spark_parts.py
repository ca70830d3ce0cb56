"""Users' parts on real Spark, whose workers have not imported them."""

import numpy as np
import pyarrow as pa
from numpy.testing import assert_allclose

from examples.datasets import write_shards
from streamsketch.engines.spark import ingest
from tests.engines.test_spark import spark  # noqa: F401
from tests.parts.cases import PARTS, assert_holds, local_part


def test_a_frame_takes_parts_by_name_and_by_value(spark, rng, tmp_path):  # noqa: F811
    A, Sums = rng.normal(3, 2, (600, 4)), local_part()
    A[::9, 2] = np.nan
    write_shards(pa.table(dict(zip("abcd", A.T, strict=True))), tmp_path)
    frame = spark.read.parquet(str(tmp_path)).repartition(6)
    sketch = ingest(frame, parts=[*PARTS, Sums], missing="mean")
    filled = np.where(np.isnan(A), np.nanmean(A, axis=0), A)
    assert_holds(sketch, filled)
    assert_allclose(sketch.part(Sums).total, filled.sum(axis=0))
