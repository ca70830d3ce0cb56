"""What a `Follower` and a Kafka `Consumer` share: a thread, its failure, and snapshots."""

import threading
import time
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from streamsketch._base.errors import SketchError
from streamsketch._base.signals import on_first_signal
from streamsketch._sketch.kinds import answering
from streamsketch._sketch.state.base import BaseState


class BaseLoop(ABC):
    """The work of the background thread. It goes on until `stopping` is set."""

    def __init__(self, checkpoint_interval: float) -> None:
        # A plain flag, because a signal handler sets it.
        self.stopping = False
        self._checkpoint_interval, self._saved_at = checkpoint_interval, time.monotonic()
        self._own = threading.local()

    @abstractmethod
    def connect(self) -> None:
        """Get ready, on the caller's thread, so that a mistake is raised there."""

    @abstractmethod
    def run(self) -> None:
        """Read, and write a last checkpoint however that ends."""

    @abstractmethod
    def close(self) -> None:
        """Give up what `connect` took, even if it failed halfway."""

    @abstractmethod
    def checkpoint(self) -> None:
        """Save the rows that are new since the last checkpoint."""

    @abstractmethod
    def total(self) -> BaseState:
        """The rows so far. Any thread may ask, and must not be kept waiting."""

    def checkpoint_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= self._checkpoint_interval:
            self.checkpoint()
            self._saved_at = time.monotonic()

    def claim_thread(self) -> None:
        self._own.claimed = True

    def is_own_thread(self) -> bool:
        return hasattr(self._own, "claimed")


class Background:
    """Runs a loop once, on a thread of its own. Every method may be called from any thread."""

    _noun: ClassVar[str]
    _thread_name: ClassVar[str]

    def __init__(self, loop: BaseLoop, subject: str) -> None:
        self._loop, self._subject = loop, subject
        self._started, self._ended = threading.Lock(), threading.Event()
        self._failure: BaseException | None = None

    def start(self) -> Self:
        """Begin, from the checkpoint if there is one. Raises if it or the source is amiss."""
        if not self._started.acquire(blocking=False):
            raise SketchError(
                f"A {self._noun.title()} starts once. Make a new one with the same checkpoint."
            )
        try:
            self._loop.connect()
        except BaseException:
            self._loop.close()
            self._ended.set()
            raise
        threading.Thread(target=self._run, name=self._thread_name, daemon=True).start()
        return self

    def _run(self) -> None:
        self._loop.claim_thread()
        try:
            try:
                self._loop.run()
            finally:
                self._loop.close()
        except BaseException as error:
            self._failure = error
        finally:
            self._ended.set()

    def _run_until_signal(self) -> None:
        with on_first_signal(lambda _: setattr(self._loop, "stopping", True)), self:
            # A signal may land on any thread, and its handler runs only when this one wakes.
            while not self.wait(0.1):
                pass

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for it to end, and say whether it has. Raises its `error`, if any."""
        if not self._started.locked():
            raise SketchError(f"The {self._noun} has not been started. Call start first.")
        ended = self._ended.wait(timeout)
        self._raise_failure()
        return ended

    def stop(self) -> None:
        """Write a checkpoint, and end. Raises `error`, if there is one."""
        if self._started.locked():
            self._loop.stopping = True
            if not self._loop.is_own_thread():
                self.wait()

    @property
    def running(self) -> bool:
        """Whether it has started, and has not yet stopped or failed."""
        return self._started.locked() and not self._ended.is_set()

    @property
    def error(self) -> BaseException | None:
        """What stopped the background thread. `snapshot`, `wait` and `stop` raise it."""
        return self._failure

    def snapshot(self) -> Any:
        """A new `Sketch` of the rows so far, or `Groups` given `by`.

        Reading goes on meanwhile, and does not change it.
        """
        self._raise_failure()
        return answering(self._loop.total())

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def __enter__(self) -> Self:
        return self if self._started.locked() else self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        status = "running" if self.running else "failed" if self._failure else "not running"
        return f"<{self._noun.title()} of {self._subject}, {status}>"
