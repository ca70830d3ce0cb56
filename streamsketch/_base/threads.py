"""The thread pool that runs the kernels, which are serial and release the GIL.

Numba's own threading layers abort on concurrent use or after a fork, so they are not used.
"""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from streamsketch._base.config import whole_number
from streamsketch._base.types import Span

T = TypeVar("T")

# Below this many numbers a task, waking a thread costs more than it saves.
_GRAIN = 2**17
_PIECE_NUMBERS, _LEAST_PIECE_ROWS = 2**16, 256

_allowed: contextvars.ContextVar[int | None] = contextvars.ContextVar("cpus", default=None)


def worker_count(workers: int | None = None) -> int:
    """`workers`, checked, or else the number of CPUs that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1)
    if allowed := _allowed.get():
        return allowed
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _container_cpus())
    return os.cpu_count() or 1


@contextlib.contextmanager
def cpu_share(threads: int) -> Iterator[None]:
    """Keep this thread's work to `threads` CPUs, because other tasks have the rest."""
    token = _allowed.set(threads)
    try:
        with serial_blas():
            yield
    finally:
        _allowed.reset(token)


@functools.cache
def _container_cpus() -> int:
    try:
        with open("/sys/fs/cgroup/cpu.max") as limits:
            quota, period = map(int, limits.read().split())
    except (OSError, ValueError):
        return 2**20
    return max(1, -(-quota // period))


class _Shared:
    """What the threads of one process share. A forked child starts afresh."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(256, "streamsketch")
        self.lock = threading.Lock()
        self.blas_users = 0
        self.blas_limit: Any = None


def _start_afresh() -> None:
    global _shared
    _shared = _Shared()


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def spans(count: int, parts: int, multiple: int = 1) -> list[Span]:
    """Cut range(count) into at most `parts` nearly equal spans that start on a multiple."""
    units = -(-count // multiple)
    parts = max(1, min(parts, units))
    edges = [min(count, units * part // parts * multiple) for part in range(parts + 1)]
    return list(itertools.pairwise(edges))


def useful_workers(workers: int, numbers: int) -> int:
    return max(1, min(workers, numbers // _GRAIN))


def run_all(task: Callable[..., T], arguments: list[Any]) -> list[T]:
    """Call `task(*each)` at once for each tuple, the first on this thread."""
    futures = []
    try:
        for each in arguments[1:]:
            try:
                futures.append(_shared.pool.submit(task, *each))
            except RuntimeError:  # The interpreter is exiting, and the pool is closed.
                break
        here = [task(*each) for each in (arguments[0], *arguments[1 + len(futures) :])]
    finally:
        # Even on Ctrl-C: a running kernel reads memory that the caller is about to free.
        wait(futures)
    return [here[0], *(future.result() for future in futures), *here[1:]]


def share_out(task: Callable[[Iterator[Span]], None], count: int, workers: int, unit: int) -> None:
    """Have each thread's `task` take spans of range(count) until none is left.

    Cores differ in speed, virtual ones above all. The spans shrink, so the threads end together.
    """
    units, edges = -(-count // unit), [0]
    while edges[-1] < units:
        edges.append(edges[-1] + -(-(units - edges[-1]) // (3 * workers if workers > 1 else 1)))
    # Taking from a list's iterator is atomic.
    left = iter([(a * unit, min(b * unit, count)) for a, b in itertools.pairwise(edges)])
    run_all(task, [(left,)] * max(1, min(workers, units)))


def by_pieces(task: Callable[[slice], None], shape: tuple[int, ...], workers: int) -> None:
    """Call `task` for each piece of a matrix's rows. A piece stays in cache between its uses."""
    step = max(_LEAST_PIECE_ROWS, _PIECE_NUMBERS // max(1, shape[1]))

    def run(spans: Iterator[Span]) -> None:
        for first, last in spans:
            for start in range(first, last, step):
                task(slice(start, min(start + step, last)))

    share_out(run, shape[0], useful_workers(workers, shape[0] * shape[1]), step)


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _in_control_of_blas() -> Iterator[None]:
    """threadpoolctl 3.8 ignores every thread but the last to set a limit, until that is cleared."""

    def clear() -> None:
        for library in _blas().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    clear()
    try:
        yield
    finally:
        clear()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. Its idle threads spin, and would take cores from the kernels."""
    shared = _shared
    with shared.lock:
        if not shared.blas_users:
            with _in_control_of_blas():
                shared.blas_limit = _blas().limit(limits=1)
        shared.blas_users += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.blas_users -= 1
            if not shared.blas_users:
                with _in_control_of_blas():
                    shared.blas_limit.restore_original_limits()
