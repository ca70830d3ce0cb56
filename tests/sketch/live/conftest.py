import contextlib
import time

import pytest

import streamsketch as ss


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "landing").mkdir()
    return tmp_path / "landing"


@pytest.fixture
def follow(caplog):
    """Start a quick follower, which is stopped after the test. It may log no warning."""
    started = []

    def follow(path, **arguments):
        started.append(ss.Follower(path, **{"interval": 0.02, "patience": 600} | arguments).start())
        return started[-1]

    yield follow
    for follower in started:
        if follower.running:
            with contextlib.suppress(ss.SketchError):
                follower.stop()
    assert [
        each.message for each in caplog.get_records("call") if each.levelname == "WARNING"
    ] == []


@pytest.fixture
def polls(monkeypatch):
    """A function that returns once the follower has had every chance to read what is there."""
    from streamsketch._sketch.live.arrivals import Arrivals
    from tests.sketch.live.landing import until

    begun, refresh = [], Arrivals.refresh
    monkeypatch.setattr(Arrivals, "refresh", lambda self: (begun.append(1), refresh(self)))

    def polls(count=3):
        time.sleep(0.25)  # For files to settle.
        target = len(begun) + count + 1
        until(lambda: len(begun) >= target)

    return polls
