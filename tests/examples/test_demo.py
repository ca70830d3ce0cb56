"""The demo."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    return tmp_path_factory.mktemp("clone")


@pytest.fixture(scope="module")
def printed(clone):
    command = [sys.executable, "-m", "examples.demo", clone / "build/demo"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def pairs(text):
    """The two figures of each row: the sketch's, and the exact one."""
    rows = re.findall(r"^ +\S.*?  +(-?\d\S*) +(-?\d\S*)$", text, re.MULTILINE)
    return [(float(ours), float(exact)) for ours, exact in rows]


@pytest.mark.parametrize(
    ("name", "kinds", "count", "tolerance"),
    [("MNIST", ["exact", "exact"], 7, 1e-5), ("MovieLens", ["approximate"], 6, 0.02)],
)
def test_both_jobs_are_near_the_answers_from_the_whole_data(printed, name, kinds, count, tolerance):
    section = printed.partition(f"== {name}")[2].partition("\n== ")[0]
    assert re.findall(r"^\w+,.*\((\w+)\)", section, re.MULTILINE) == kinds
    ours, exact = zip(*pairs(section), strict=True)
    assert len(ours) == count
    assert ours == pytest.approx(exact, rel=tolerance)


def test_the_flights_regression_equals_statsmodels(printed):
    ours, exact = zip(*pairs(printed.partition("== Flights")[2]), strict=True)
    assert len(ours) == 10
    assert ours == pytest.approx(exact, rel=1e-5)


@pytest.mark.usefixtures("printed")
@pytest.mark.parametrize("name", ["mnist", "flights"])
def test_it_leaves_the_files_that_the_manual_uses(clone, name):
    shards = sorted(path.name for path in (clone / "build/demo" / name).iterdir())
    assert shards == [f"part-{number}.parquet" for number in range(4)]
