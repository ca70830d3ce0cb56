"""Time, accuracy and peak memory on a TF-IDF matrix, with default options."""

import importlib.util
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench import corpus, lsa
from bench.harness import Contestant, Settings, Unavailable, race
from bench.report import Report

# With fewer rows a sketch would hold them all, and be trivially exact.
LEAST_ROWS = 2_000
NOTES = (
    "Captured: the energy in the directions found, over that in the best ones.",
    "Peak RSS is of a fresh process, with its imports and the whole matrix.",
    "The merged workers run one after another, so their times add up, and send bytes.",
    "gensim is given CSC matrices, its fastest input. Its default chunk is the whole matrix here.",
    "TruncatedSVD needs the whole matrix, and reads it many times.",
)


def run(settings: Settings) -> Iterator[Report]:
    if not importlib.util.find_spec("gensim"):
        raise Unavailable("It needs gensim: pip install --editable '.[bench]'")
    A = corpus.tfidf()[: settings.rows(corpus.DOCUMENTS, LEAST_ROWS)]
    n_rows, width = A.shape
    best = corpus.BestDirections(A, lsa.RANK)
    contestants = [
        Contestant(name, partial(method, A), ours=name.startswith("streamsketch"))
        for name, method in lsa.METHODS.items()
    ]

    def score(contestant: Contestant, vectors: np.ndarray) -> dict[str, str]:
        return {
            "captured": f"{best.share(vectors):.2%}",
            "peak RSS, MB": f"{_peak_bytes(contestant.name, n_rows) / 1e6:,.0f}",
        }

    title = f"rank-{lsa.RANK} SVD of GCIDE's TF-IDF, {n_rows:,} x {width:,}, {A.nnz:,} nonzeros"
    yield race(title, contestants, score, settings, NOTES)


def _peak_bytes(method: str, n_rows: int) -> int:
    command = [sys.executable, "-m", "bench.lsa", method, str(n_rows)]
    root = Path(__file__).parents[2]
    return int(subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE).stdout)
