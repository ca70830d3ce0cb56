"""Consumers in processes of their own, which are killed."""

import errno
import multiprocessing
import os
import signal
import time

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.kafka import consume
from tests.kafka import worker


@pytest.fixture
def spawn(tmp_path):
    context, processes = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload([worker.__name__])

    def start(config, topic, **options):
        process = context.Process(target=worker.run, args=(config, topic, tmp_path), kwargs=options)
        process.start()
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.join()


def exit_code(process):
    process.join(120)
    return process.exitcode


def saved_rows(folder):
    return ss.load(folder).n_rows if any(folder.glob("*.sketch")) else 0


def test_two_processes_killed_at_random_count_every_row_once(broker, topic, tmp_path, spawn, rng):
    broker.skip_on("noida", "it never evicts a member that was killed")
    config, sent, timing = broker.config(topic), [], np.random.default_rng(1)

    def feed_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "waited too long"
            rows = [dict(zip("abc", row, strict=True)) for row in rng.normal(size=(8, 3)).tolist()]
            broker.send(topic, rows)
            sent.extend(rows)
            time.sleep(0.03)

    n_torn = 0
    for _ in range(5):
        # One of each pair dies within a checkpoint, and the other at a random moment.
        before = saved_rows(tmp_path)
        torn = spawn(config, topic, checkpoint_interval=0.05, die_at=int(timing.integers(6, 14)))
        other = spawn(config, topic, checkpoint_interval=0.2)
        feed_until(lambda: not torn.is_alive())  # noqa: B023
        assert torn.exitcode == -signal.SIGKILL
        n_torn += any(tmp_path.glob(".*.partial"))
        moment = time.monotonic() + timing.uniform(0, 1)
        feed_until(lambda: time.monotonic() > moment)  # noqa: B023
        other.kill()
        assert exit_code(other) == -signal.SIGKILL
        assert before <= saved_rows(tmp_path) <= len(sent)
    assert 0 < saved_rows(tmp_path) < len(sent) and n_torn

    for process in [spawn(config, topic, stop_at_end=True) for _ in range(2)]:
        assert exit_code(process) == 0
    sketch, in_memory = ss.load(tmp_path), ss.Sketch().update(pa.Table.from_pylist(sent))
    assert sketch.n_rows == len(sent)
    ours, theirs = ss.finalize.pca(sketch, 3), ss.finalize.pca(in_memory, 3)
    np.testing.assert_allclose(ours.components, theirs.components, atol=1e-9)
    np.testing.assert_allclose(ours.explained_variance, theirs.explained_variance, rtol=1e-10)
    assert not any(tmp_path.glob(".*.partial"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_writes_a_checkpoint_and_exits(mock_broker, tmp_path, spawn, until, number):
    topic = mock_broker.topic()
    mock_broker.send(topic, [*({"x": i} for i in range(50)), b"?"], partition=0)
    process = spawn(mock_broker.config(), topic, checkpoint_interval="1h")
    until((tmp_path / "saw-a-bad-message").exists)  # It has reached the last message.
    assert saved_rows(tmp_path) == 0
    os.kill(process.pid, number)
    assert exit_code(process) == 0
    assert saved_rows(tmp_path) == 50


def test_a_write_that_the_system_cuts_short_stops_the_consumer(mock_broker, tmp_path, spawn):
    topic, config = mock_broker.topic(), mock_broker.config()
    mock_broker.send(topic, [{"x": i} for i in range(20)])
    consume(config, topic, checkpoint=tmp_path, stop_at_end=True)
    mock_broker.send(topic, [{"x": i} for i in range(20)])
    process = spawn(config, topic, stop_at_end=True, most_bytes=500)
    assert exit_code(process) == errno.EFBIG
    assert saved_rows(tmp_path) == 20
    assert consume(config, topic, checkpoint=tmp_path, stop_at_end=True).n_rows == 40
