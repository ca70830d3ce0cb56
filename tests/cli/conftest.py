import json
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsketch._cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def row(self, first):
        """The cells of the table row that starts with `first`."""
        return next(
            cells for line in self.out.splitlines() if (cells := line.split())[:1] == [first]
        )


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as exit:
            main([*line.split(), *more])
        out, err = capsys.readouterr()
        # Whether a kernel is compiled depends on which tests ran before.
        return Outcome(exit.value.code or 0, out, re.sub("note: Compiling.*\n", "", err))

    return run


@pytest.fixture
def A(tmp_path):
    """The columns a, b, c and y, which are also in data/0.parquet and data/1.parquet."""
    random = np.random.default_rng(0)
    X = random.normal([5, 0, -2], [8, 3, 1], (600, 3))
    A = np.column_stack([X, X @ [2, -1, 0.5] + 7 + random.normal(size=600)])
    table = pa.table(dict(zip("abcy", A.T, strict=True)) | {"note": ["text"] * 600})
    (tmp_path / "data").mkdir()
    for shard in range(2):
        pq.write_table(table.slice(300 * shard, 300), tmp_path / f"data/{shard}.parquet")
    return A


@pytest.fixture
def wide(tmp_path):
    """wide.parquet: enough rows and columns for a random sketch, if one is asked for."""
    A = np.random.default_rng(1).normal(size=(5000, 260)) / np.arange(1, 261)
    pq.write_table(pa.table({f"x{j}": x for j, x in enumerate(A.T)}), tmp_path / "wide.parquet")
    return A
