"""One writer at a time for a checkpoint file, among processes."""

import contextlib
import os
import time
from collections.abc import Iterator


@contextlib.contextmanager
def locked(path: str, patience: float) -> Iterator[str | None]:
    """The temporary name to write `path` under, or None if another keeps the lock that long."""
    import fcntl  # Not on Windows, where there are no checkpoints.

    folder, name = os.path.split(path)
    deadline = time.monotonic() + patience
    with open(os.path.join(folder, f".{name}.lock"), "ab") as lock:
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if time.monotonic() >= deadline:
                yield None
                return
            time.sleep(0.02)
        try:
            temporary = os.path.join(folder, f".{name}.partial")
            with contextlib.suppress(FileNotFoundError):  # Left by a writer that was killed.
                os.unlink(temporary)
            yield temporary
        finally:
            # Closing is not enough if the process has forked meanwhile.
            fcntl.flock(lock, fcntl.LOCK_UN)
