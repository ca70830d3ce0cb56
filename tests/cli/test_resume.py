import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss

LINE = "sketch data -o out.sketch --checkpoint part.sketch --no-exact --rank 3"
# The command, which sends itself a signal just after its third batch.
INTERRUPTED = """
import os, sys
from streamsketch._cli import main
from streamsketch._sketch.ingest.transaction import Transaction

add, calls = Transaction.add, []
def counting(*given):
    add(*given)
    calls.append(1)
    if len(calls) == 3:
        os.kill(os.getpid(), int(sys.argv[1]))
Transaction.add = counting
main(sys.argv[2:])
"""


@pytest.fixture
def shards(tmp_path):
    (tmp_path / "data").mkdir()
    paths = [tmp_path / f"data/{shard}.parquet" for shard in range(5)]
    for shard, path in enumerate(paths):
        A = np.random.default_rng(shard).normal(size=(12, 9000))
        pq.write_table(pa.table(dict(zip("abcdefghijkl", A, strict=True))), path)
    return paths


def blank_pages(path):
    """Leave the footer, the size and the time, so that only reading the rows can fail."""
    before = path.stat()
    with open(path, "r+b") as file:
        file.seek(4)
        file.write(bytes(before.st_size // 2))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    ("number", "every", "status", "finished"),
    [(signal.SIGKILL, 0, -9, 2), (signal.SIGTERM, 999, 143, 3), (signal.SIGINT, 999, 130, 3)],
)
def test_a_run_resumes_without_reading_finished_files(run, shards, number, every, status, finished):
    expected = ss.finalize.svd(ss.ingest("data", exact=False, rank=3)).to_dict()
    command = [sys.executable, "-c", INTERRUPTED, str(int(number)), *LINE.split()]
    assert subprocess.run([*command, "--checkpoint-every", str(every)]).returncode == status
    assert ss.load("part.sketch").n_rows == 9000 * finished
    for path in shards[:finished]:
        blank_pages(path)
    assert run(LINE, "--checkpoint-every", "0", "--json").json()["n_rows"] == 45_000
    found = ss.finalize.svd(ss.load("out.sketch")).to_dict()
    np.testing.assert_allclose(found["singular_values"], expected["singular_values"], rtol=1e-9)
    assert not os.path.exists("part.sketch")


def test_a_file_that_stopped_the_run_can_be_repaired(run, shards):
    blank_pages(shards[4])
    assert run(LINE, "--checkpoint-every", "0", "--workers", "1").status == 1
    shutil.copy(shards[0], shards[4])
    resumed = run(LINE, "--json")
    assert (resumed.json()["n_rows"], "Resuming" in resumed.err) == (45_000, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("data/1.parquet --checkpoint part.sketch", "other inputs"),
        ("other.sketch data/0.parquet --checkpoint part.sketch", "other inputs"),
        ("data --checkpoint part.sketch --seed 1", "other options"),
        ("data --checkpoint out.sketch", "a file of its own"),
        ("data --checkpoint data/0.parquet", "is not a sketch"),
        ("data --checkpoint new.sketch --passes 2", "one pass"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(run, A, line, message):
    run("sketch data/0.parquet -o part.sketch")
    run("sketch data/1.parquet -o other.sketch")
    refused = run(f"sketch -o out.sketch {line}")
    assert (refused.status, message in refused.err) == (1, True)
    assert ss.load("part.sketch").n_rows == 300


def test_levels_are_found_as_they_are_without_a_checkpoint(run, A):
    facts = run("sketch data -o out.sketch --checkpoint part.sketch --categories note --json")
    assert facts.json()["columns"] == [*"abcy", "note=text"]
