"""`python -m bench --beside` runs each side's own code. Nothing here depends on a real clock."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bench import beside
from bench.harness import Settings, Unavailable

# A group whose rows take as long as its side's `streamsketch` says, and note when they ran.
GROUP = """
import streamsketch
from bench import harness
from bench.harness import Contestant, race

harness._seconds = lambda contestant: contestant.run()

def ours():
    print("Noise on standard output.")
    with open("../turns", "a") as turns:
        turns.write(streamsketch.NAME)
    return streamsketch.SECONDS

def run(settings):
    contestants = [Contestant("ours", ours, ours=True), Contestant("peer", lambda: 1 / 0)]
    for title in streamsketch.RACES:
        yield race(title, contestants, None, settings)
"""


@pytest.fixture
def side(tmp_path, monkeypatch):
    def make(name, seconds, races=("race",)):
        root = tmp_path / name
        (root / "bench" / "groups").mkdir(parents=True)
        for file in ("__init__.py", "harness.py", "report.py"):
            shutil.copy(Path(beside.__file__).with_name(file), root / "bench")
        (root / "bench" / "groups" / "toy.py").write_text(GROUP)
        (root / "streamsketch").mkdir()
        facts = f"NAME, SECONDS, RACES = {name!r}, {seconds}, {races!r}"
        (root / "streamsketch" / "__init__.py").write_text(facts)
        return root

    monkeypatch.setattr(beside, "ROOT", tmp_path / "a")
    return make


def compared(other, repeats=1):
    return list(beside.compare(other, ["toy"], Settings(1.0, repeats)))


def test_the_ratio_is_our_time_over_the_other_sides_and_peers_do_not_run(side):
    side("a", 0.3)
    [report] = compared(side("b", 0.2))
    shown = [
        [row[key] for key in ("method", "here, s", "beside, s", "ratio")] for row in report.rows
    ]
    assert shown == [["ours", "0.3", "0.2", "1.50"]]


@pytest.mark.parametrize(("seconds", "turns"), [(0.1, "ab ab ba ab ba"), (2.0, "ab ab ba ab")])
def test_the_sides_take_turns_after_a_warm_up_and_slow_rows_stop_early(side, seconds, turns):
    root = side("a", seconds)
    compared(side("b", seconds), repeats=4)
    assert (root.parent / "turns").read_text() == turns.replace(" ", "")


def test_a_race_that_one_side_lacks_has_no_ratio(side):
    side("a", 0.1, ("new", "race"))
    reports = compared(side("b", 0.1))
    found = [(report.title, report.rows[0]["ratio"]) for report in reports]
    assert found == [("toy: new", ""), ("toy: race", "1.00")]


def test_a_side_that_fails_stops_the_run(side):
    side("a", 0.1)
    with pytest.raises(RuntimeError, match="b failed"):
        compared(side("b", "1 / 0"))


def test_a_commit_is_exported_without_later_changes(side):
    root = side("a", 0.1)
    git = ["git", "-C", root, "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Start"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    package = root / "streamsketch" / "__init__.py"
    package.write_text(package.read_text().replace("0.1", "0.25"))
    other = beside.checkout("HEAD")
    assert other.is_relative_to(root / "build")
    assert compared(other)[0].rows[0]["ratio"] == "2.50"
    with pytest.raises(Unavailable, match="neither a commit nor"):
        beside.checkout("no-such-commit")


def test_the_command_compares_a_real_group():
    root = Path(__file__).parents[2]
    command = [sys.executable, "-m", "bench", "--beside", root, "lstsq", "--scale", "0.001"]
    out = subprocess.check_output([*command, "--repeats", "1"], cwd=root, text=True)
    rows = [line.strip("|").split("|") for line in out.splitlines() if line.startswith("|")][2:]
    assert [row[0].strip() for row in rows] == [
        "streamsketch, row-major",
        "streamsketch, column-major",
    ]
    assert all(float(row[-1]) > 0 for row in rows)
