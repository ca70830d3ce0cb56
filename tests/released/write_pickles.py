"""Write the pickles of release 0.1.0 (commit 9163f23), and what each of them answers.

They stand for files that users hold, so they were written once, and must not be written again by
later code. With that commit checked out in RELEASE:

    PYTHONPATH=RELEASE python tests/released/write_pickles.py
"""

import contextlib
import functools
import gzip
import importlib
import inspect
import io
import json
import pickle
import sys
import tempfile
import warnings

import joblib
import uses
from uses import ENTRIES, HELD, TARGET, add_rows, rows_for

import streamsketch as ss
from streamsketch import finalize
from streamsketch.sklearn import ColumnSelector, SketchPCA, SketchRegressor, SketchSVD

RANDOMIZED = {"exact": False, "range_size": 3, "embedding_size": 32}
# A result is taken from each of these.
KINDS = {
    "table/exact": {"sample_size": 30},
    "table/randomized": RANDOMIZED | {"sample_size": 30, "keep_q": True},
    "array/adaptive": {"exact": False, "adaptive": True, "range_size": 3},
    "array/exact": {},
    "csr/randomized": RANDOMIZED,
    "weight/weights": {"weight": "weight"},
    "gappy/mean": {"missing": "mean"},
    "gappy/drop": {},
    "colour/categories": {"categories": {"colour": ["red", "green", "blue"]}},
    "words/hashed": {"hashed": {"words": 3}},
    "counts/sparse": {"sparse": {"counts": 3}},
    "vector/vectors": {},
    "point/struct": {},
}
OTHER_KINDS = {
    "array/range-only": RANDOMIZED | {"embedding_size": 0},
    "array/srht": RANDOMIZED | {"operator": "srht"},
    "array/entries": {"entry_size": 20},
    "array/half-life": {"half_life": 40},
    "gappy/mean-randomized": RANDOMIZED | {"missing": "mean"},
}
QUESTIONS = {
    "pca": lambda sketch: finalize.pca(sketch),
    "qb": lambda sketch: finalize.qb(sketch),
    "cx": lambda sketch: finalize.cx(sketch, 2),
    "regression": lambda sketch: finalize.regression(sketch, "x0"),
}
# Asked only of the kinds that hold a sample, since the rest differ in how they read rows alone.
OTHER_QUESTIONS = {
    "svd": lambda sketch: finalize.svd(sketch),
    "pca-whitened": lambda sketch: finalize.pca(sketch, scale=True, whiten=True),
    "qb-centred": lambda sketch: finalize.qb(sketch, center=True),
    "cx-leverage": lambda sketch: finalize.cx(sketch, 2, method="leverage", center=True),
    "cur": lambda sketch: finalize.cur(sketch, 2, 3),
    "leverage": lambda sketch: finalize.leverage(sketch),
    "leverage-rank": lambda sketch: finalize.leverage(sketch, 2),
    "ridge": lambda sketch: finalize.regression(sketch, ["x0", "x1"], ridge=2.0, intercept=False),
    "regression-sampled": lambda sketch: finalize.regression(sketch, "x0", ["x1"], method="sample"),
    "product": lambda sketch: finalize.product(sketch, ["x0", "x1"]),
    "product-sampled": lambda sketch: finalize.product(sketch, ["x0"], ["x1"], method="sample"),
}


def sketch_of(name, stop=HELD, **options):
    return add_rows(ss.Sketch(2, seed=5, source="rows", **options), name, 0, stop)


def sketches():
    for name, options in (KINDS | OTHER_KINDS).items():
        yield name, sketch_of(name, **options)
    yield "array/empty", ss.Sketch(2, source="rows")
    yield "wide/few-rows", sketch_of("wide", 3)
    yield (
        "array/passes",
        ss.ingest(rows_for("array"), rank=2, source="rows", passes=2, **RANDOMIZED),
    )
    yield "array/window", add_rows(ss.Window(60, 20, rank=2, source="rows"), "array", 0, HELD)
    yield "array/empty-window", ss.Window("1m", "20s", rank=2, source="rows")


def results():
    for kind, options in KINDS.items():
        questions = dict(QUESTIONS)
        if "sample_size" in options:
            questions |= OTHER_QUESTIONS
        if "weight" in options or options.get("adaptive"):
            questions["leverage"] = functools.partial(finalize.leverage, rank=2)
        if options.get("adaptive"):
            del questions["regression"]
        for question, ask in questions.items():
            name, result = f"{kind}/{question}", ask(sketch_of(kind, **options))
            yield name, result
            # Use fills caches, which are pickled too.
            if question == "pca" or (kind == "colour/categories" and question != "qb"):
                uses.answers("results", name, result)
                yield f"{name}/used", result
    A = rows_for("array")
    yield "array/lstsq", ss.lstsq(A, TARGET[:HELD])
    yield "array/matmul", ss.matmul(A.T, A, 20)
    yield "array/matmul-gaussian", ss.matmul(A.T, A, 20, method="gaussian")


def sources():
    yield "csv/plain", ss.csv("plain.csv")
    stated = {"delimiter": ";", "decimal": ",", "header": True, "encoding": "utf-8"}
    yield (
        "csv/stated",
        ss.csv("sales.csv", skip_rows=1, na_values="-", text_columns="code", **stated),
    )
    entries = functools.partial(ss.from_long, row="user", column="film", value="stars")
    for name, rows in {
        "table": entries(ENTRIES),
        "sorted": entries(ENTRIES.take(list(range(23, -1, -1))), sort=True),
        "counted": entries(ENTRIES, column="number", value=None, columns=5),
        "file": entries("entries.parquet"),
    }.items():
        yield f"long/{name}", rows
        uses.answers("sources", name, rows)
        yield f"long/{name}/used", rows


def estimators(kinds=("array", "frame")):
    models = {
        "pca": lambda: SketchPCA(2, whiten=True, random_state=0),
        "svd": lambda: SketchSVD(2, random_state=0),
        "regressor": lambda: SketchRegressor(0.5, random_state=0),
        "selector": lambda: ColumnSelector(2, random_state=0),
    }
    for name, new in models.items():
        for kind in kinds:
            yield f"{kind}/{name}/fit", new().fit(rows_for(kind), TARGET[:HELD])
        if len(kinds) > 1:
            yield f"array/{name}/new", new()
            yield f"csr/{name}/partial_fit", new().partial_fit(rows_for("csr"), TARGET[:HELD])


def errors():
    for name in ("SketchError", "DataError", "MergeError", "FormatError", "SketchWarning"):
        yield name, getattr(ss, name)("What went wrong.")


def callables():
    sketch = sketch_of("array")
    yield "array/partial-ingest", functools.partial(ss.ingest, rank=2, source="rows")
    yield "array/partial-project", functools.partial(ss.project, size=2, seed=3)
    yield "array/bound-transform", finalize.pca(sketch).transform
    yield "array/bound-update", ss.Sketch(2, source="rows").update


def names():
    """Every public function and class, by where a user finds it."""
    for suffix in (
        "",
        ".finalize",
        ".sklearn",
        ".kafka",
        ".plot",
        ".engines.dask",
        ".engines.spark",
    ):
        module = importlib.import_module(f"streamsketch{suffix}")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}:{name}", value
    # As in `pool.map(Sketch.to_bytes, sketches)`.
    for owner in ("Sketch", "Window"):
        for name, value in inspect.getmembers(getattr(ss, owner), inspect.isroutine):
            if not name.startswith("_"):
                yield f"streamsketch:{owner}.{name}", value


def by_joblib(thing):
    joblib.dump(thing, file := io.BytesIO())
    return file.getvalue()


def main():
    if uses.FOLDER.exists():
        sys.exit(f"{uses.FOLDER} holds the release's own pickles. Do not write them again.")
    families = {
        "sketches": sketches(),
        "results": results(),
        "sources": sources(),
        "estimators": estimators(),
        "joblib": estimators(["array"]),
        "errors": errors(),
        "callables": callables(),
        "names": names(),
    }
    files, answers = {}, {}
    warnings.simplefilter("ignore", ss.SketchWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        uses.write_files(folder)
        for family, cases in families.items():
            dumps = by_joblib if family == "joblib" else pickle.dumps
            files[family] = {name: dumps(thing) for name, thing in cases}
            for name, data in files[family].items() if family in uses.FAMILIES else ():
                thing = joblib.load(io.BytesIO(data)) if family == "joblib" else pickle.loads(data)
                answers[f"{family}:{name}"] = uses.answers(family, name, thing)
    uses.FOLDER.mkdir()
    for family, cases in files.items():
        packed = gzip.compress(pickle.dumps(cases), mtime=0)
        (uses.FOLDER / f"{family}.pickle.gz").write_bytes(packed)
    compact = functools.partial(json.dumps, ensure_ascii=False, separators=(",", ":"))
    lines = ",\n".join(f"{compact(key)}:{compact(value)}" for key, value in answers.items())
    (uses.FOLDER / "answers.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
