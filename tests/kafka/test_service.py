import contextlib
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest
from fastapi.testclient import TestClient

import streamsketch as ss
from examples.service.app import create_app
from streamsketch.kafka import Consumer

A = np.random.default_rng(0).normal(size=(400, 3)) @ [[5, 0, 2], [0, 1, -1], [0, 0, 0.1]]
ROWS = [dict(zip("aby", row, strict=True)) for row in A.tolist()]


@pytest.fixture
def broker(mock_broker):
    return mock_broker


@pytest.fixture
def client(broker, topic):
    with TestClient(create_app(Consumer(broker.config(), topic))) as client:
        yield client


@pytest.fixture
def send(broker, topic, client, until):
    def send(rows):
        total = client.get("/status").json()["n_rows"] + len(rows)
        broker.send(topic, rows)
        until(lambda: client.get("/status").json()["n_rows"] == total)

    return send


def test_the_answers_equal_numpys(client, send):
    assert client.get("/pca").status_code == 503
    send(ROWS)
    variances = np.linalg.eigvalsh(np.cov(A.T))[::-1]
    assert client.get("/pca?rank=2").json()["explained_variance"] == pytest.approx(variances[:2])
    fit = client.get("/regression?target=y&feature=a&feature=b").json()
    exact = np.linalg.lstsq(np.column_stack([A[:, :2], np.ones(400)]), A[:, 2])[0]
    assert fit["coef"] == pytest.approx(exact[:2])
    assert client.get("/cx?count=1").json()["columns"] == ["a"]
    refused = client.get("/regression?target=z")
    assert (refused.status_code, "no column 'z'" in refused.text) == (400, True)


def test_rows_keep_arriving_during_an_answer_and_do_not_change_it(client, send, monkeypatch):
    send(ROWS[:100])
    entered, release, pca = threading.Event(), threading.Event(), ss.finalize.pca

    def slow(*given, **options):
        entered.set()
        assert release.wait(90)
        return pca(*given, **options)

    monkeypatch.setattr(ss.finalize, "pca", slow)
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(client.get, "/pca")
        assert entered.wait(90)
        send(ROWS[100:])
        release.set()
    variances = np.linalg.eigvalsh(np.cov(A[:100].T))[::-1]
    assert pending.result().json()["explained_variance"] == pytest.approx(variances)


def test_one_command_serves_real_flights(until):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "examples.service", "--port", str(port)]
    url, fit = f"http://127.0.0.1:{port}/regression?target=arr_delay&feature=dep_delay", {}

    def has_answered():
        assert process.poll() is None
        with contextlib.suppress(httpx.TransportError):
            fit.update(httpx.get(url, trust_env=False).json())
        return fit.get("n_rows", 0) > 2000

    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as process:
        try:
            until(has_answered)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()
    # A minute lost on the ground is about a minute lost on arrival.
    assert fit["coef"] == pytest.approx([1], abs=0.1)
