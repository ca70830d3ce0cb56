"""A Kafka broker in a process of its own, on loopback."""

import contextlib
import importlib.util
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bench.harness import Unavailable


@contextlib.contextmanager
def noida() -> Iterator[str]:
    """Run noida-db, and give its address."""
    spec = importlib.util.find_spec("noida_db")
    if spec is None or spec.origin is None or not importlib.util.find_spec("confluent_kafka"):
        raise Unavailable("Install the broker and its client with: pip install -e '.[dev]'")
    binary = Path(spec.origin).with_name("noida-db")
    if not os.access(binary, os.X_OK):
        binary.chmod(0o755)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        host, port = probe.getsockname()
    with tempfile.TemporaryDirectory() as folder:
        command = [str(binary), "start", "--only", "kafka", "--data-dir", folder]
        command += ["--host", host, "--kafka-port", str(port)]
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
        ) as server:
            try:
                _wait_for(host, port)
                yield f"{host}:{port}"
            finally:
                server.kill()


def _wait_for(host: str, port: int) -> None:
    for _ in range(600):
        with contextlib.suppress(OSError), socket.create_connection((host, port), 1):
            return
        time.sleep(0.05)
    raise Unavailable("noida-db did not start.")
