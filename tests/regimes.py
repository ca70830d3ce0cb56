"""Options that send 700 rows of 260 columns down each path, and a way to compare two sketches."""

import warnings

import numpy as np
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import finalize

SHAPE = 700, 260
SKETCHED = {"exact": False, "range_size": 12, "embedding_size": 400}
EXACT = {"factor": {"exact": True, "keep_q": True}, "short": {"keep_q": True}}
REGIMES = EXACT | {
    "sketched": SKETCHED | {"keep_q": True},
    "adaptive": {"adaptive": True},
    "two passes": SKETCHED | {"passes": 2},
}


def ingest(data, **options):
    return ss.ingest(data, **{"rank": 4, "source": "rows"} | options)


def reloaded(sketch):
    return ss.Sketch.from_bytes(sketch.to_bytes())


def signal(rng, shape=SHAPE):
    sizes = np.array([8, 5, 3, 2.0])
    factors = rng.standard_normal((shape[0], 4)) * sizes, rng.standard_normal((4, shape[1]))
    return factors[0] @ factors[1] + rng.standard_normal(shape) + 3


def answers(sketch):
    table, pca, qb = finalize.stats(sketch), finalize.pca(sketch), finalize.qb(sketch)
    found = {name: table[name].to_numpy() for name in ("mean", "std", "min", "max", "norm")}
    found |= {"components": pca.components, "variance": pca.explained_variance, "B": qb.B}
    options = sketch.info()["options"]
    if options["keep_q"]:
        found["Q"] = qb.Q
    if not options["adaptive"]:
        with warnings.catch_warnings():  # The embeddings here are small on purpose.
            warnings.filterwarnings("ignore", "The sketch's noise exceeds")
            fit = finalize.regression(sketch, 0, [1, 2, 3])
        found |= {"coef": fit.coef, "stderr": fit.stderr, "X": finalize.cx(sketch, 3).X}
    return found


def assert_same(sketch, other, tolerance=1e-8):
    found = answers(sketch)
    for name, value in answers(other).items():
        slack = tolerance * np.abs(value).max()
        assert_allclose(found[name], value, 0, slack, equal_nan=False, err_msg=name)
