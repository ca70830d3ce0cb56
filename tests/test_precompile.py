import os
import subprocess
import sys

import pytest

import streamsketch as ss

WORK = """
import logging, numpy as np, pyarrow as pa, pyarrow.parquet as pq, sys, streamsketch as ss
from scipy import sparse
logging.basicConfig(level="INFO")
rows = np.random.default_rng(0).standard_normal((9000, 300)).astype("f4")
table = pa.table({str(j): pa.array(c.copy(), mask=c > 4) for j, c in enumerate(rows.T)})
cases = (rows, {}), (rows[:, :9], {}), (table, {"missing": "zero"}), (rows, {"adaptive": True})
counts = sparse.csr_array(rows * (rows > 1))
cases += tuple((counts.astype(kind), {"adaptive": on}) for kind in "fd" for on in (False, True))
repeated, rare = np.column_stack([rows, rows[:, 0]]), sparse.csr_array(rows * (rows > 2.5))
cases += (rows, {"exact": False}), (rows, {"exact": True}), (repeated, {}), (rare, {})
cases += (counts, {"exact": False}), (rare.astype("d"), {}), (np.asfortranarray(rows), {})
pq.write_table(pa.table({"x": pa.FixedSizeListArray.from_arrays(rows.ravel(), 300)}), sys.argv[1])
cases += ((sys.argv[1], {}),)
for data, options in cases:
    ss.finalize.pca(ss.ingest(data, **options)).transform(data)
"""


def test_the_command_says_that_it_compiles_and_later_work_compiles_nothing(tmp_path):
    def errors_of(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    assert errors_of("-m", "streamsketch", "precompile", "float32").count("note: Compiling") == 1
    assert "Compiling" not in errors_of("-c", WORK, tmp_path / "vectors.parquet")


def test_a_type_that_is_no_number_is_named():
    with pytest.raises(ss.SketchError, match="'text' is not a number type"):
        ss.precompile(["text"])
