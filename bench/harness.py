"""Time contestants against each other, on equal terms."""

import gc
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bench.report import Report

# OpenBLAS's threads spin for a while after a call, which would slow whoever runs next.
_SETTLE_SECONDS = 0.3


class Unavailable(Exception):
    """A group cannot run here. The message says what to install."""


@dataclass(frozen=True)
class Settings:
    scale: float
    repeats: int
    writes_page: bool = False

    def rows(self, full: int, least: int) -> int:
        return max(round(full * self.scale), least)


@dataclass(frozen=True)
class Contestant:
    """`run` does the whole job. If it does only a `share` of it, its time is scaled up."""

    name: str
    run: Callable[[], Any]
    ours: bool = False
    share: float = 1.0
    # For what is slow, or is about its first run: that run is timed, and there is no other.
    once: bool = False


def race(
    title: str,
    contestants: Sequence[Contestant],
    accuracy: Callable[[Contestant, Any], dict[str, str]],
    settings: Settings,
    notes: Sequence[str] = (),
) -> Report:
    """Report median times, each peer's time over each of ours, and the accuracy of each answer."""
    scores, times = {}, {}
    # The first run compiles kernels and touches memory, so it is timed only if it is the only one.
    for each in contestants:
        start, answer = time.perf_counter(), each.run()
        times[each] = [(time.perf_counter() - start) / each.share] if each.once else []
        scores[each] = accuracy(each, answer)
    # Taking turns spreads any drift in the machine's speed over everyone.
    for _ in range(settings.repeats):
        for each in contestants:
            times[each] += [] if each.once else [_seconds(each)]
    medians = {each: statistics.median(times[each]) for each in contestants}
    ours = [each for each in contestants if each.ours]
    rows = [
        {
            "method": each.name,
            "seconds": f"{medians[each]:.3f}",
            "range": f"{min(times[each]):.3f}-{max(times[each]):.3f}",
            "ratio": "" if each.ours else " / ".join(_ratio(medians, each, own) for own in ours),
            **scores[each],
        }
        for each in contestants
    ]
    return Report(title, rows, notes)


def _ratio(medians: dict[Contestant, float], peer: Contestant, own: Contestant) -> str:
    return f"{medians[peer] / medians[own]:.2f}x"


def _seconds(contestant: Contestant) -> float:
    gc.collect()
    time.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    contestant.run()
    return (time.perf_counter() - start) / contestant.share
