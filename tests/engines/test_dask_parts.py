"""Users' parts on a real Dask cluster, whose workers have not imported them."""

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.testing import assert_allclose

import streamsketch as ss
from examples.datasets import write_shards
from streamsketch.engines.dask import ingest
from tests.engines.test_dask import client, frame_of  # noqa: F401
from tests.parts.cases import PARTS, assert_holds, local_part


def test_collections_and_files_take_parts_by_name_and_by_value(client, rng, tmp_path):  # noqa: F811
    A, Sums = rng.normal(3, 2, (600, 4)), local_part()
    A[::9, 2] = np.nan
    frame, filled = (
        pd.DataFrame(A, columns=list("abcd")),
        np.where(np.isnan(A), np.nanmean(A, 0), A),
    )
    files = write_shards(pa.table(frame), tmp_path, 6)
    options = {"parts": [*PARTS, Sums], "missing": "mean"}
    for sketch in (
        ingest(da.from_array(A, chunks=(100, 4)), **options),
        ingest(frame_of([frame[:250], frame[250:]]), rank=1, exact=False, passes=2, **options),
        ss.ingest(files, executor=client, **options),
    ):
        assert_holds(sketch, filled)
        assert_allclose(sketch.part(Sums).total, filled.sum(axis=0))
