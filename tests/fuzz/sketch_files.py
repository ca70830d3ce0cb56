"""Mutate sketch files of every kind, and use those that load. Not part of the test suite.

    python tests/fuzz/sketch_files.py --seconds 600

Fails if loading raises anything but SketchError, or if the process crashes. Other errors from a
file that loaded are listed. `--case N` repeats one case.
"""

import argparse
import collections
import contextlib
import copy
import faulthandler
import itertools
import random
import sys
import time
import traceback
import warnings

import numpy as np
import pyarrow as pa
import scipy.sparse

import streamsketch as ss
from streamsketch import finalize
from streamsketch._sketch.storage import container

VALUES = [None, True, False, 0, 1, -1, 2, 7, 2**31, 2**63, 10**400, 0.5, -1.0, 1e308, float("nan"),
          float("inf"), "", "x0", "array", [], [0], ["x0"], [[0, 1]], {},
          {"kind": "array"}]  # fmt: skip
NUMBERS = [0, 1, -1, 3, 2**31 - 1, -(2**31), 2**62, 1e300, -1e300, 1e-320, np.nan, np.inf]
QUESTIONS = [finalize.stats, finalize.qb, finalize.svd, finalize.pca, finalize.covariance,
             finalize.leverage, finalize.sample, finalize.sparsify, lambda s: finalize.cx(s, 2),
             lambda s: finalize.cur(s, 2, 2), lambda s: finalize.regression(s, 0)]  # fmt: skip


def originals():
    """Each kind of sketch, with rows that it can take."""
    rng = np.random.default_rng(0)
    A, wide = rng.standard_normal((40, 6)), rng.standard_normal((40, 300))
    gaps = np.where(rng.random(A.shape) < 0.1, np.nan, A)
    sparse = scipy.sparse.csr_array(wide * (wide > 1.5))
    table = pa.table({"a": A[:, 0], "v": list(A[:, 1:3]), "w": A[:, 3] ** 2, "s": ["p", "q"] * 20})
    small = {"exact": False, "range_size": 3, "embedding_size": 16}
    kinds = {
        "exact": (A, {"keep_q": True}),
        "short": (wide, {}),
        "short sparse": (sparse, {}),
        "sparse": (sparse, small),
        "sketched": (A, small | {"keep_q": True}),
        "adaptive": (wide, {"adaptive": True, "exact": False}),
        "samples": (table, {"sample_size": 5, "entry_size": 5, "weight": "w"}),
        "sketched samples": (A, small | {"sample_size": 5}),
        "encoded": (table, {"categories": {"s": ["p", "q"]}}),
        "hashed": (table, {"hashed": {"s": 4}}),
        "fills": (gaps, {"missing": "mean"}),
        "sketched fills": (gaps, small | {"missing": "mean"}),
        "passes": (A, small | {"passes": 2}),
    }
    for name, (data, options) in kinds.items():
        yield name, ss.ingest(data, rank=2, source="s", **options), data, {}
    times = {"time": np.arange(40.0)}
    yield "half-life", ss.Sketch(2, half_life=9, source="s").update(A, **times), A, times
    for name, data in (("window", A), ("short window", wide)):
        yield name, ss.Window(30, 10, rank=2, source="s").update(data, **times), data, times


def places(node):
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 6)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def change_header(header, rng):
    node, key = rng.choice(list(places(header)))
    if rng.random() < 0.15:
        del node[key]
    elif type(node[key]) is int and rng.random() < 0.5:
        node[key] += rng.choice([-1, 1, 100])
    else:
        node[key] = copy.deepcopy(rng.choice(VALUES))


def change_array(arrays, rng):
    array = arrays[name := rng.choice(list(arrays))]
    if array.size and rng.random() < 0.6:
        at = rng.randrange(array.size) if rng.random() < 0.8 else slice(None)
        array.flat[at] = np.array(rng.choice(NUMBERS)).astype(array.dtype)
        return
    rows = np.atleast_1d(array)
    retyped = array.astype(rng.choice(["f8", "f4", "i8", "i4", "u1"]))
    other = arrays[rng.choice(list(arrays))]
    shapes = [rows[1:], rows[:0], rows[..., 1:], rows[::-1], rows.T, rows[None], rows.ravel()]
    arrays[name] = rng.choice([*shapes, np.concatenate([rows, rows]), retyped, other]).copy()


def changed_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        # Arrow's own metadata lies near the two ends.
        at = rng.randrange(rng.choice([len(data), min(len(data), 3000)]))
        at = rng.choice([at, len(data) - 1 - at])
        data[at : at + rng.choice([1, 1, 1, 1, 8])] = rng.randbytes(rng.choice([1, 1, 1, 1, 0]))
    if rng.random() < 0.9:
        at, digest = container._digest(memoryview(bytes(data)))
        data[at : at + len(digest)] = digest
    return bytes(data)


def mutated(data, rng):
    if rng.random() < 0.25:
        return changed_bytes(data, rng)
    header, arrays = container.unpack(memoryview(data), "")
    del header["arrays"]
    for _ in range(rng.choice([1, 1, 2])):
        change_header(header, rng) if rng.random() < 0.5 else change_array(arrays, rng)
    return bytes(container.pack(header, arrays))


def uses(loaded, data, extra, other, rng):
    def ask():
        rng.choice(QUESTIONS)(loaded.sketch() if isinstance(loaded, ss.Window) else loaded)

    def update():
        loaded.update(data, source="new", **extra)

    return [ask, lambda: loaded.merge(other), update, ask, loaded.to_bytes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--case", type=int)
    parser.add_argument("--first", type=int, default=0, help="the case to start from")
    parser.add_argument("--verbose", action="store_true", help="print each case, to find a crash")
    arguments = parser.parse_args()
    faulthandler.enable()
    warnings.simplefilter("ignore")
    kinds = []
    for name, held, data, extra in originals():
        header, arrays = container.unpack(memoryview(saved := held.to_bytes()), "")
        header["ledger"]["spans"] = {}
        other = type(held).from_bytes(container.pack(header, arrays))
        kinds.append((name, saved, data, extra, other))
    faults, counts = {}, collections.Counter()

    @contextlib.contextmanager
    def watched(stage):
        try:
            yield
        except ss.SketchError:
            pass
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "streamsketch" in frame.filename] or frames
            key = stage, type(error).__name__, f"{ours[-1].filename}:{ours[-1].lineno}"
            faults.setdefault(key, f"case {case} ({name}): {str(error)[:100]}")
            if arguments.case is not None:
                traceback.print_exc()

    end = time.monotonic() + arguments.seconds
    for case in itertools.count(arguments.first) if arguments.case is None else [arguments.case]:
        if time.monotonic() > end:
            break
        if arguments.verbose:
            print(case, flush=True)
        rng = random.Random(case)
        name, saved, data, extra, other = rng.choice(kinds)
        contents, loaded = mutated(saved, rng), None
        with watched("loading"):
            loaded = type(other).from_bytes(contents)
        counts["refused" if loaded is None else "loaded"] += 1
        for use in [] if loaded is None else uses(loaded, data, extra, other, rng):
            with watched("using"):
                use()
    print(dict(counts))
    for key, example in sorted(faults.items()):
        print(*key, example)
    return any(stage == "loading" for stage, *_ in faults)


if __name__ == "__main__":
    sys.exit(main())
