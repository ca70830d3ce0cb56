"""Behaviour that only shows in a fresh interpreter: imports, the compile cache, and forks."""

import json
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss

# One large batch of narrow integers compiles the fewest kernels.
COVARIANCE = """
    import json, numpy as np, streamsketch as ss
    sketch = ss.Sketch().update(np.arange(30_000).reshape(-1, 3) ** 2 % 101)
    print(json.dumps([ss.__file__, ss.finalize.covariance(sketch).tolist()]))
"""
EXPECTED = np.cov((np.arange(30_000).reshape(-1, 3) ** 2 % 101).T)
# Optimisation is most of a cold start, and has no bearing on the cache.
UNOPTIMISED = {"NUMBA_OPT": "0"}


@pytest.fixture
def start(tmp_path):
    started = []

    def start(script, **environment):
        command = [sys.executable, "-c", textwrap.dedent(script)]
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def output_of(process):
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors.decode()
    return json.loads(output)


def test_no_optional_package_is_loaded(start):
    script = """
        import json, sys, streamsketch as ss
        at_import = list(sys.modules)
        ss.Sketch, ss.ingest, ss.finalize.pca
        print(json.dumps([at_import, list(sys.modules)]))
    """
    at_import, in_use = map(set, output_of(start(script)))
    optional = {"confluent_kafka", "dask", "duckdb", "matplotlib", "pandas", "polars", "pyspark",
                "sklearn", "statsmodels"}  # fmt: skip
    assert "numba" in in_use - at_import
    assert not in_use & optional


def test_a_read_only_installation_with_no_home_works_uncached(start, tmp_path):
    package = tmp_path / "streamsketch"
    shutil.copytree(Path(ss.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file where a folder is needed stops everyone.
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    files = set(tmp_path.rglob("*"))

    origin, covariance = output_of(start(COVARIANCE, NUMBA_CACHE_DIR="", **nowhere, **UNOPTIMISED))
    assert Path(origin).parent.samefile(package)
    assert_allclose(covariance, EXPECTED, atol=1e-9)
    assert set(tmp_path.rglob("*")) == files


def test_six_processes_fill_an_empty_cache_that_is_then_reused_and_survives_damage(start, tmp_path):
    cache = tmp_path / "cache"

    def run(count):
        environment = {"NUMBA_CACHE_DIR": str(cache), **UNOPTIMISED}
        for process in [start(COVARIANCE, **environment) for _ in range(count)]:
            assert_allclose(output_of(process)[1], EXPECTED, atol=1e-9)
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nb?")}

    written = run(6)
    assert run(1) == written
    damaged = [next(cache.rglob(pattern)) for pattern in ("*gather_rows*.nbi", "*_pack*.nbc")]
    for path in damaged:
        path.write_bytes(path.read_bytes()[:20])
    run(1)
    assert all(path.stat().st_size > 20 for path in damaged)


FORKING = """
    import json, os, signal, threading, numpy as np, pyarrow as pa, streamsketch as ss

    def in_child(work, name):
        if pid := os.fork():
            assert os.waitpid(pid, 0)[1] == 0
            return ss.load(name)
        signal.alarm(120)
        work().save(name)
        os._exit(0)
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")


@needs_fork
def test_children_forked_after_a_threaded_update_match_the_serial_result(start):
    script = """
    A = np.random.default_rng(0).standard_normal((30_000, 64)) * 0.9 ** np.arange(64)
    pieces = dict(zip("abc", np.split(A, 3)))
    sketch_of = lambda name: ss.Sketch(3, exact=False, source=name).ingest(pieces[name], workers=2)
    serial = ss.merge(map(sketch_of, pieces))
    forked = ss.merge(in_child(lambda: sketch_of(name), name) for name in pieces)
    print(json.dumps([ss.finalize.pca(s).components.tolist() for s in (serial, forked)]))
    """
    assert_allclose(*output_of(start(FORKING + script)), atol=1e-12)


@needs_fork
def test_forked_children_never_reuse_their_parents_random_name(start):
    script = """
    sketch = ss.Sketch(keep_q=True).update(np.ones(2)).update(np.ones(2))
    grow = lambda: sketch.update(np.arange(2.0))
    grown = [in_child(grow, "a"), in_child(grow, "b"), grow()]
    print(json.dumps([ss.finalize.qb(each).rows["_source"].to_pylist() for each in grown]))
    """
    sources = output_of(start(FORKING + script))
    assert len({name for each in sources for name in each[:2]}) == 1
    assert len({each[2] for each in sources}) == 3


@needs_fork
def test_a_child_forked_during_another_threads_update_has_the_rows_before_it(start):
    script = """
    batch = pa.record_batch({"a": [1.0, 2.0]})
    sketch, inside, resume = ss.Sketch().update(batch), threading.Event(), threading.Event()
    sketch.to_bytes()

    def paused():
        inside.set()
        resume.wait()
        yield batch

    reader = pa.RecordBatchReader.from_batches(batch.schema, paused())
    writer = threading.Thread(target=sketch.update, args=(reader,), daemon=True)
    writer.start()
    inside.wait()
    child = in_child(lambda: sketch.update(batch[:1]), "a")
    resume.set()
    writer.join()
    print(json.dumps([child.n_rows, sketch.n_rows]))
    """
    assert output_of(start(FORKING + script)) == [3, 4]
