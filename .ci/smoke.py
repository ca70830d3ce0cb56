"""What must work after an install with no extras. Run it with that environment's Python."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch

COMMAND = Path(sys.executable).with_name("streamsketch")


def run(line):
    return subprocess.check_output([COMMAND, *line.split()], text=True)


def check_sketch_merge_and_finalize():
    A = np.random.default_rng(0).normal(size=(2000, 6)) * np.arange(1, 7)
    for name, rows in zip("ab", np.split(A, 2), strict=True):
        pq.write_table(pa.table(list(rows.T), names=list("uvwxyz")), f"{name}.parquet")
        run(f"sketch {name}.parquet -o {name}.sketch")
    run("merge a.sketch b.sketch -o both.sketch")
    found = json.loads(run("pca both.sketch --rank 3 --json"))["explained_variance"]
    np.testing.assert_allclose(found, np.linalg.eigvalsh(np.cov(A.T))[:-4:-1], rtol=1e-9)


def check_names_its_extra(extra, *command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode and f"pip install 'streamsketch[{extra}]'" in done.stderr, done.stderr


if __name__ == "__main__":
    assert Path(streamsketch.__file__).is_relative_to(sys.prefix), streamsketch.__file__
    check_sketch_merge_and_finalize()
    check_names_its_extra("sklearn", sys.executable, "-c", "import streamsketch.sklearn")
    drawing = "import streamsketch.plot as p, streamsketch as s\n"
    drawing += "p.spectrum(s.finalize.pca(s.load('both.sketch')))"
    check_names_its_extra("plot", sys.executable, "-c", drawing)
    print("The command line sketches, merges and finalizes, and missing extras are named.")
