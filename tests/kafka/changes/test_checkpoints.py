"""`golden` is the folder that a consumer left after `EVENTS[:4]`. It must always resume."""

import shutil
from pathlib import Path

import pytest

import streamsketch as ss
from streamsketch._sketch import storage
from streamsketch.kafka import consume
from tests.kafka.changes.database import assert_holds, source

ROWS = [{"id": n, "x": float(n * n), "y": float(n % 3)} for n in range(6)]
EVENTS = [
    {"op": op, "before": before, "after": after, "source": source("postgresql", step)}
    for step, op, before, after in [
        (0, "c", None, ROWS[0]),
        (1, "c", None, ROWS[1]),
        (3, "c", None, ROWS[2]),
        (3, "c", None, ROWS[3]),
        # The connector restarts.
        (1, "c", None, ROWS[1]),
        (3, "c", None, ROWS[2]),
        (3, "c", None, ROWS[3]),
        (3, "c", None, ROWS[4]),
        (4, "d", ROWS[0], None),
        (5, "u", ROWS[3], ROWS[5]),
    ]
]


def resume(broker, folder):
    options = {"format": "debezium", "columns": ["x", "y"], "checkpoint": folder}
    return consume(broker.config(), "golden-sales", stop_at_end=True, **options)


@pytest.fixture(scope="module")
def filled(mock_broker):
    mock_broker.send(mock_broker.topic("golden-sales"), EVENTS, partition=0)
    return mock_broker


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("golden"), tmp_path / "state")


def test_a_saved_checkpoint_knows_its_rows_and_its_place_in_the_log(filled, folder):
    assert_holds(ss.load(folder), ROWS[:4])
    with pytest.warns(ss.SketchWarning, match="sent again"):
        sketch = resume(filled, folder)
    assert_holds(sketch, [ROWS[n] for n in (1, 2, 4, 5)])
    assert sketch.n_replayed == 3


def test_a_damaged_note_is_refused(filled, folder):
    path = str(folder / "golden-sales-0.sketch")
    held = storage.read(path)
    (mark,) = held.ledger.notes["kafka:golden-sales/0"]["changes"]["marks"].values()
    mark["position"] = 7
    storage.write(path, held, f"{path}.new")
    with pytest.raises(ss.FormatError, match="note of changes"):
        resume(filled, folder)
