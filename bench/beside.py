"""Time this checkout beside another commit, taking turns in one run.

Each side is a process that runs this file on its own `bench` and `streamsketch`, so their private
modules may differ. For the same reason, import here only what every commit's `bench` has.
"""

import contextlib
import importlib
import io
import itertools
import json
import os
import runpy
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self
from unittest import mock

from bench import harness
from bench.harness import Contestant, Settings, Unavailable
from bench.report import Report

ROOT = Path(__file__).resolve().parents[1]
# With these the run takes minutes. The other groups run when they are named.
GROUPS = (
    "wide", "embedding", "fashion", "narrow", "text", "lstsq", "kafka", "scale", "startup",
    "service",
)  # fmt: skip
SCALE = 0.5

# A slow row stops repeating when it has had this many runs and seconds on each side.
_ENOUGH_RUNS, _ENOUGH_SECONDS = 3, 3.0
# Ours, though they stand as the peer in their own table.
_ALSO_OURS = ("the whole table at once", "one thread")
# Their later tables time the same code again, or mostly peers.
_FIRST_TABLE_ONLY = ("lstsq", "text")
# They use only the public interface, so both sides run this checkout's file.
_PORTABLE = ("service",)
# Slow, and for accuracy alone.
_LEFT_OUT = {"fashion": "bench.groups.fashion._accuracy", "text": "bench.corpus.BestDirections"}

Times = dict[str, list[float]]


def checkout(revision: str) -> Path:
    """A folder as it is, or a commit exported to build/, where its compiled kernels then stay."""
    if Path(revision, "streamsketch").is_dir() and Path(revision, "bench").is_dir():
        return Path(revision).resolve()
    git = ["git", "-C", str(ROOT)]
    verify = [*git, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}"]
    found = subprocess.run(verify, capture_output=True, text=True)
    if found.returncode:
        raise Unavailable(f"{revision!r} is neither a commit nor the folder of a checkout")
    commit = found.stdout.strip()
    folder = ROOT / "build" / "beside" / commit[:12]
    if not folder.exists():
        archive = subprocess.check_output([*git, "archive", commit, "streamsketch", "bench"])
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Renamed when whole, so that an interrupted export is not taken for the commit.
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial:
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                tar.extractall(Path(partial, "tree"), filter="data")
            Path(partial, "tree").rename(folder)
    return folder


def compare(other: Path, names: Sequence[str], settings: Settings) -> Iterator[Report]:
    """A table for each race of each group. A ratio above 1 means that this checkout is slower."""
    with Side(ROOT) as here, Side(other) as there:
        for name in names:
            measure = _self_timed if name in _READERS else _raced
            try:
                for title, ours, theirs in measure(name, here, there, settings):
                    yield table(f"{name}: {title}", ours, theirs)
            except Unavailable as reason:
                print(f"\n## {name}: skipped. {reason}", flush=True)


def table(title: str, ours: Times, theirs: Times) -> Report:
    rows = []
    for name in ours | theirs:
        row = {"method": name}
        for side, times in (("here", ours.get(name)), ("beside", theirs.get(name))):
            row[f"{side}, s"] = f"{statistics.median(times):.3g}" if times else ""
            row[f"{side}, range"] = f"{min(times):.3g}-{max(times):.3g}" if times else ""
        for key, pick in (("ratio", statistics.median), ("ratio of best", min)):
            both = name in ours and name in theirs
            row[key] = f"{pick(ours[name]) / pick(theirs[name]):.2f}" if both else ""
        rows.append(row)
    return Report(title, rows)


class Side:
    """The process that measures one checkout. It answers each request with one line of JSON."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).resolve())],
            cwd=root,
            env=os.environ | {"PYTHONPATH": str(root)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        # At the end of its input it stops any broker or cluster that it started.
        self._process.communicate()

    def send(self, request: Any) -> None:
        print(json.dumps(request), file=self._process.stdin, flush=True)

    def receive(self) -> Any:
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"The benchmark of {self._root} failed. Its error is above.")
        return json.loads(line)

    def ask(self, request: Any) -> Any:
        self.send(request)
        return self.receive()


Measured = Iterator[tuple[str, Times, Times]]


def _raced(name: str, here: Side, there: Side, settings: Settings) -> Measured:
    sides = due = [here, there]
    at: dict[Side, dict[str, Any]] = {}
    request: Any = [name, settings.scale, settings.repeats]
    while True:
        # Both make their data at once, and nothing is timed until both have it.
        for side in due:
            side.send(request)
        at |= {side: side.receive() for side in due}
        if not (racing := [side for side in sides if "title" in at[side]]):
            break
        # A race that only one side has is run alone.
        title, request = at[racing[0]]["title"], None
        due = [side for side in racing if at[side]["title"] == title]
        times = _take_turns({side: at[side]["rows"] for side in due}, settings.repeats)
        yield title, times.get(here, {}), times.get(there, {})
    for side in sides:
        if "skipped" in at[side]:
            raise Unavailable(at[side]["skipped"])


def _take_turns(rows: dict[Side, dict[str, bool]], repeats: int) -> dict[Side, Times]:
    times: dict[Side, Times] = {side: {} for side in rows}
    for name, once in {name: once for each in rows.values() for name, once in each.items()}.items():
        sides = [side for side in rows if name in rows[side]]
        for side in [] if once else sides:
            side.ask(name)  # Compiles kernels and touches memory.
        for run in range(1, 2 if once else repeats + 1):
            for side in sides if run % 2 else reversed(sides):
                times[side].setdefault(name, []).append(side.ask(name))
            spent = min(sum(times[side][name]) for side in sides)
            if run >= _ENOUGH_RUNS and spent >= _ENOUGH_SECONDS:
                break
    return times


def _self_timed(name: str, here: Side, there: Side, settings: Settings) -> Measured:
    """A group with its own clock runs whole, twice on each side."""
    times: dict[Side, Times] = {here: {}, there: {}}
    for side in (here, there, there, here):
        answer = side.ask([name, settings.scale, min(settings.repeats, _ENOUGH_RUNS)])
        if "skipped" in answer:
            raise Unavailable(answer["skipped"])
        for row, seconds in _READERS[name](answer["tables"][0]).items():
            times[side].setdefault(row, []).append(seconds)
    yield "as the group times itself", times[here], times[there]


def _unit_costs(rows: list[dict[str, str]]) -> dict[str, float]:
    found = {}
    for row in rows:
        if (quantity := row.pop("quantity")) in ("fold a row", "encode", "decode", "merge"):
            for case, cell in row.items():
                number, unit = cell.split()
                found[f"{case}, {quantity}"] = float(number) * {"µs": 1e-6, "ms": 1e-3}[unit]
    return found


_READERS: dict[str, Callable[[list[dict[str, str]]], dict[str, float]]] = {
    "scale": _unit_costs,
    "memory": lambda rows: {f"{row['rows']} rows": float(row["seconds"]) for row in rows},
}


def _serve() -> None:
    """Run the groups that are asked for, and in each race the rows that are asked for."""
    # Whatever else prints, here or in a child, must not be taken for an answer.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def answer(value: Any) -> None:
        print(json.dumps(value), file=answers, flush=True)

    def request() -> Any:
        return json.loads(sys.stdin.readline() or sys.exit())

    def race(title: str, contestants: Sequence[Contestant], *_: Any, **__: Any) -> Report:
        ours = {
            each.name: each
            for each in contestants
            if each.ours or each.name.startswith("streamsketch") or each.name in _ALSO_OURS
        }
        answer({"title": title, "rows": {name: each.once for name, each in ours.items()}})
        while (name := request()) is not None:
            answer(harness._seconds(ours[name]))
        return Report(title, [])

    # Before any group imports it.
    harness.race = race
    while True:
        name, scale, repeats = request()
        try:
            answer({"tables": _tables(name, Settings(scale, repeats))})
        except Unavailable as reason:
            answer({"skipped": str(reason)})


def _group(name: str) -> Any:
    if name in _PORTABLE:
        return SimpleNamespace(**runpy.run_path(str(ROOT / "bench" / "groups" / f"{name}.py")))
    if not Path("bench", "groups", f"{name}.py").exists():
        raise Unavailable(f"{Path.cwd()} has no such group.")
    return importlib.import_module(f"bench.groups.{name}")


def _tables(name: str, settings: Settings) -> list[Any]:
    group = _group(name)
    with contextlib.ExitStack() as stack:
        if name in _LEFT_OUT:
            stack.enter_context(mock.patch(_LEFT_OUT[name], create=True))
        reports = stack.enter_context(contextlib.closing(group.run(settings)))
        wanted = itertools.islice(reports, 1 if name in _FIRST_TABLE_ONLY else None)
        return [list(report.rows) for report in wanted]


if __name__ == "__main__":
    _serve()
