"""The demo, and the examples in the docs that use its files."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from streamsketch._cli import main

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


def commands(page):
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    return [shlex.split(line) for line in re.findall(r"^streamsketch (.*)", script, re.MULTILINE)]


def succeeds(arguments):
    with pytest.raises(SystemExit) as exit:
        main(arguments)
    return not exit.value.code


def test_mnist_is_approximate_and_near_the_exact_answers(printed):
    mnist = printed.partition("== Flights")[0]
    assert re.findall(r"^(\w+),.*\(approximate\)", mnist, re.MULTILINE) == ["QB", "PCA", "CX"]
    ours, exact = zip(*pairs(mnist), strict=True)
    assert len(ours) == 8
    assert ours == pytest.approx(exact, rel=0.02)


def test_the_flights_regression_equals_statsmodels(printed):
    ours, exact = zip(*pairs(printed.partition("== Flights")[2]), strict=True)
    assert len(ours) == 10
    assert ours == pytest.approx(exact, rel=1e-5)


@pytest.mark.usefixtures("printed")
def test_the_readmes_python_runs(clone, monkeypatch):
    monkeypatch.chdir(clone)
    names = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0], names)
    assert (names["sketch"].n_rows, len(names["sketch"].columns)) == (5000, 784)


@pytest.mark.usefixtures("printed")
@pytest.mark.parametrize(("page", "folder"), [("README.md", "."), ("docs/cli.md", "build/demo")])
def test_the_documented_commands_run(clone, monkeypatch, page, folder):
    monkeypatch.chdir(clone / folder)
    documented = commands((ROOT / page).read_text())
    assert documented
    assert [arguments for arguments in documented if not succeeds(arguments)] == []
