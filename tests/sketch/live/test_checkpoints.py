import json
import signal
import subprocess
import sys
import threading
import time

import pytest

import streamsketch as ss
from tests.sketch.live.landing import (
    append,
    assert_holds,
    csv_lines,
    parquet,
    until,
    until_counts,
)


def saved_rows(path):
    return ss.load(path).n_rows if path.exists() else 0


@pytest.fixture
def spawn(folder):
    started = []

    def spawn(*flags):
        command = [sys.executable, "-m", "streamsketch", "sketch", folder, "--follow", *flags]
        started.append(subprocess.Popen([*command, "--interval", "0.02"], stdout=subprocess.PIPE))
        return started[-1]

    yield spawn
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("name", ["state", "state.sketch", "."])
def test_the_checkpoint_may_lie_among_the_data(folder, follow, name):
    for start in (0, 10):
        (folder / f"{start}.parquet").write_bytes(parquet(start, start + 10))
        follower = follow(folder, checkpoint=folder / name, stop_at_end=True)
        assert follower.wait(120)
    assert follower.counts().items() >= {"n_files": 2, "n_waiting": 0, "n_bad": 0}.items()
    assert_holds(ss.load(folder / name), 0, 20)


def test_a_checkpoint_has_one_follower_and_one_set_of_options(folder, follow, tmp_path):
    state = tmp_path / "deep/state.sketch"
    follow(folder, checkpoint=state, rank=9).stop()  # With no rows, it binds nobody.
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    first = follow(folder, checkpoint=state, rank=3)
    with pytest.raises(ss.SketchError, match="Another follower"):
        follow(folder, checkpoint=state, rank=3)
    until(lambda: saved_rows(state) == 10)
    first.stop()
    with pytest.raises(ss.SketchError, match="rank=3, and this follower has 4"):
        follow(folder, checkpoint=state, rank=4)
    with pytest.raises(ss.SketchError, match="window=None"):
        follow(folder, checkpoint=state, rank=3, window=10, step=1, time="x")
    assert_holds(follow(folder, checkpoint=state, rank=3).snapshot(), 0, 10)


def test_a_sketch_from_ingest_is_extended_and_another_file_is_left_alone(folder, follow, tmp_path):
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    ss.ingest(folder).save(tmp_path / "state")
    (folder / "b.parquet").write_bytes(parquet(10, 30))
    follower = follow(folder, checkpoint=tmp_path / "state")
    until_counts(follower, n_files=2)
    assert_holds(follower.snapshot(), 0, 30)
    with pytest.raises(ss.FormatError, match="not a sketch"):
        follow(folder, checkpoint=folder / "a.parquet")
    assert (folder / "a.parquet").read_bytes() == parquet(0, 10)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_exits(folder, tmp_path, spawn, number):
    (folder / "a.parquet").write_bytes(parquet(0, 10))
    # The broken file is reported after the good one is read, and long before a checkpoint is due.
    (folder / "b.parquet").write_bytes(b"PAR1")
    output, state = folder / "out", tmp_path / "state"
    command = [sys.executable, "-m", "streamsketch", "sketch", folder, "--follow", "--json"]
    command += ["-o", output, "--checkpoint", state, "--checkpoint-every", "600"]
    command += ["--interval", "0.02", "--patience", "0.1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            assert any(line.startswith("warning: Left out") for line in process.stderr)
            assert saved_rows(state) == 0
            process.send_signal(number)
            counts = json.loads(process.communicate(timeout=120)[0])["counts"]
        finally:
            process.kill()
    assert (process.returncode, counts["n_files"], counts["n_bad"]) == (0, 1, 1)
    assert_holds(ss.load(output), 0, 10)
    assert_holds(ss.load(state), 0, 10)


@pytest.mark.slow
def test_ten_kills_while_files_land_leave_the_exact_rows(folder, tmp_path, spawn, rng):
    state, done, written = tmp_path / "state.sketch", threading.Event(), [0]
    append(folder / "log.csv", b"x,y\n")

    def land():
        while not done.is_set():
            start = written[0]
            pieces = {f"{start}.parquet": parquet(start, start + 300, row_group_size=100)}
            pieces["log.csv"] = csv_lines(start + 300, start + 320)
            for half in (slice(None, 55), slice(55, None)):
                for name, data in pieces.items():
                    append(folder / name, data[half])
                time.sleep(0.03)
            written[0] += 320

    writer = threading.Thread(target=land)
    writer.start()
    try:
        for _ in range(10):
            before, process = saved_rows(state), spawn("-o", state, "--checkpoint-every", "0")
            until(lambda: saved_rows(state) > before)  # noqa: B023
            time.sleep(rng.uniform(0, 0.2))
            assert process.poll() is None
            process.kill()
            process.wait()
    finally:
        done.set()
        writer.join()
    with ss.Follower(folder, checkpoint=state, stop_at_end=True) as follower:
        assert follower.wait(120)
    assert_holds(ss.load(state), 0, written[0])
