"""What only a real process shows."""

import os
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss

COMMAND = [sys.executable, "-m", "streamsketch"]


@pytest.mark.parametrize("line", ["--help", "regress --help"])
def test_help_imports_no_numerical_library(line):
    profiled = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*COMMAND, *line.split()], env=profiled, capture_output=True, text=True)
    imported = {entry.rpartition("|")[2].strip() for entry in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "regress" in done.stdout
    assert "typer" in imported
    assert not imported & {"numba", "numpy", "scipy", "pyarrow"}


@pytest.mark.parametrize("line", ["stats data", "pca data --json", "--help"])
def test_a_closed_pipe_is_quiet(A, tmp_path, line):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(
            [*COMMAND, *line.split()], cwd=tmp_path, stdout=pipe, stderr=subprocess.PIPE
        )
    assert [e for e in done.stderr.splitlines() if not e.startswith(b"note: Compiling")] == []


@pytest.mark.parametrize(("line", "shown"), [("stats t.parquet", rb"\u03a9"), ("qb -h", b"--tol")])
def test_output_survives_an_ascii_terminal(tmp_path, line, shown):
    pq.write_table(pa.table({"Ω": [1.0, 2.0]}), tmp_path / "t.parquet")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    out = subprocess.check_output([*COMMAND, *line.split()], cwd=tmp_path, env=ascii_only)
    assert shown in out


def test_version_is_the_packages(run):
    assert run("--version").out == f"streamsketch {ss.__version__}\n"


def test_no_arguments_list_the_commands(run):
    done = run("")
    assert "regress" in done.out
    assert done.err == ""
