"""A fresh process that sketches a small wide file and prints its PCA."""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

import streamsketch as ss
from bench import data
from bench.harness import Contestant, Settings, race
from bench.report import Report

ROWS, WIDTH = 5_000, 500
SCRIPT = "import sys, streamsketch as ss; print(ss.finalize.pca(ss.ingest(sys.argv[1])))"


def run(settings: Settings) -> Iterator[Report]:
    # pip does this for an installed package, but not for an editable one.
    compileall.compile_dir(Path(ss.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "small.parquet"
        pq.write_table(data.as_table(data.power_law(ROWS, WIDTH)), path)
        command = partial(_python, "-m", "streamsketch", "pca", path)
        contestants = [
            Contestant("a Python script", partial(_python, "-c", SCRIPT, path), ours=True),
            Contestant("streamsketch pca", command, ours=True),
            Contestant(
                "importing numba, scipy.linalg, pyarrow.parquet",
                partial(_python, "-c", "import numba, scipy.linalg, pyarrow.parquet"),
            ),
            Contestant(
                "streamsketch pca, empty compile cache",
                partial(command, NUMBA_CACHE_DIR=str(Path(folder) / "cache")),
                once=True,
            ),
        ]
        title = f"a fresh process, and the PCA of {ROWS:,} x {WIDTH} from Parquet"
        yield race(title, contestants, lambda *_: {}, settings)


def _python(*arguments: object, **environment: str) -> None:
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
