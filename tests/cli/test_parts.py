"""`--parts`, with a module in the current folder."""

import shutil
import sys

import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch._base.config.registry import PARTS
from tests.parts import cases

FLAG = "--parts mine:Cubes,mine:Scatter"


@pytest.fixture
def fresh(run, tmp_path, monkeypatch):
    """Run a command as a new process would, with the module `mine` not yet imported."""
    shutil.copy(cases.__file__, tmp_path / "mine.py")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def fresh(line):
        sys.modules.pop("mine", None)
        for kind in cases.PARTS:
            PARTS.pop(kind.name, None)
        return run(line)

    yield fresh
    sys.modules.pop("mine", None)
    PARTS.update({kind.name: kind for kind in cases.PARTS})


def test_sketches_with_parts_are_built_merged_and_questioned(fresh, A):
    for shard in range(2):
        assert fresh(f"sketch data/{shard}.parquet -o {shard}.sketch {FLAG}").status == 0
    assert fresh(f"merge 0.sketch 1.sketch -o all.sketch {FLAG}").status == 0
    assert_allclose(ss.load("all.sketch").part(cases.Cubes).total, (A**3).sum(axis=0))
    assert "acme:cubes" in fresh(f"info all.sketch {FLAG}").out
    means = [row["mean"] for row in fresh(f"stats all.sketch --json {FLAG}").json()]
    assert_allclose(means, A.mean(axis=0))


def test_a_file_asks_for_its_part(fresh, A):
    fresh(f"sketch data -o all.sketch {FLAG}")
    outcome = fresh("info all.sketch")
    assert outcome.status and "'acme:cubes'" in outcome.err and "--parts" in outcome.err


@pytest.mark.parametrize(
    "path", ["absent:Cubes", "mine:Absent", "mine:np", "mine", "mine:Part", ":"]
)
def test_what_is_not_a_part_is_refused(fresh, A, path):
    outcome = fresh(f"sketch data -o all.sketch --parts {path}")
    assert outcome.status and f"Cannot use {path} as a part" in outcome.err
