"""Orders of events that no broker gives on demand, played to the layers below the client."""

import dataclasses
import errno
import json
import os
from types import SimpleNamespace

import pytest

import streamsketch as ss
from streamsketch._base.config import Options
from streamsketch._sketch.state.state import State
from streamsketch.kafka._assignment import Assignment
from streamsketch.kafka._checkpoints import Checkpoints
from streamsketch.kafka._chunks import chunk_of, gap_until
from streamsketch.kafka._folding import Folding
from streamsketch.kafka._formats import decoder_for
from streamsketch.kafka._partitions import Partitions

KEY = ("events", 0)


@dataclasses.dataclass
class Message:
    at: int
    row: dict | None

    def offset(self):
        return self.at

    def value(self):
        return self.row and json.dumps(self.row).encode()

    def timestamp(self):
        return 1, 1000


class Reader:
    def __init__(self, folder, key=KEY):
        checkpoints = Checkpoints(folder, State(Options.checked()), None)
        checkpoints.prepare()
        self.partitions = Partitions(checkpoints)
        self.folding = Folding(decoder_for("json"), checkpoints, None, 1)
        self.partition = self.partitions.take(key, 0, 0)

    def read(self, offsets, row=lambda offset: {"x": offset}, low=0):
        messages = [Message(offset, row(offset)) for offset in offsets]
        self.folding.fold([chunk_of(self.partition, messages, lambda: low, timed=False)])
        return self

    def save(self):
        self.partitions.save(wait=True)
        return self


def test_offsets_0_2_and_4_below_a_watermark_of_6_are_three_rows(tmp_path):
    reader = Reader(tmp_path).read([0, 2, 4])
    reader.folding.fold([gap_until(reader.partition, 6, 0)])
    assert (reader.partitions.total().n_rows, reader.partition.position) == (3, 6)
    assert reader.partitions.counts()["n_lost"] == 0


def test_a_replay_after_a_rebalance_counts_once(tmp_path):
    Reader(tmp_path).read(range(60)).save()
    second = Reader(tmp_path).read(range(50, 100), lambda at: None if at == 70 else {"x": at})
    assert second.partitions.save(wait=True) == {KEY: 100}
    assert ss.load(tmp_path).n_rows == 99
    assert ss.finalize.stats(ss.load(tmp_path))["mean"].to_numpy()[0] == pytest.approx(
        (4950 - 70) / 99
    )


def test_a_replay_within_one_fetch_counts_once(tmp_path):
    assert Reader(tmp_path).read([*range(60), *range(50, 100)]).partitions.total().n_rows == 100


def test_the_ledger_is_one_range_whatever_the_gaps(tmp_path):
    reader = Reader(tmp_path).read(range(0, 10**10, 10**7)).read([2**40]).save()
    assert ss.load(tmp_path)._state.ledger.spans == {reader.partition.source: ((0, 2**40 + 1),)}


def test_retention_that_overtakes_a_running_consumer_is_counted(tmp_path):
    reader = Reader(tmp_path).read(range(10))
    with pytest.warns(ss.SketchWarning, match="Retention removed 28 offsets"):
        reader.read([10, 11, 40, 42], low=40)


def test_a_stalled_consumer_that_wakes_neither_loses_nor_doubles_rows(tmp_path):
    stalled = Reader(tmp_path).read(range(10)).save().read(range(10, 20))
    successor = Reader(tmp_path).read(range(10, 50)).save()
    stalled.save()
    assert ss.load(tmp_path).n_rows == 50
    stalled.read(range(20, 70)).save()
    successor.read(range(50, 60)).save()
    assert ss.load(tmp_path).n_rows == 70


def test_the_first_consumer_to_see_rows_sets_the_columns_for_all(tmp_path):
    first, second = Reader(tmp_path), Reader(tmp_path, ("events", 1))
    first.read(range(5)).save()
    second.read(range(5), lambda at: {"extra": 1, "x": at}).save()
    assert (ss.load(tmp_path).n_rows, ss.load(tmp_path).columns) == (10, ("x",))


def test_a_new_topic_id_is_refused(tmp_path):
    reader = Reader(tmp_path)
    reader.partition.topic_id = "old"
    reader.read(range(5)).save()
    broker = SimpleNamespace(ids=lambda: {"events": "new"}, watermarks=lambda *_, **__: (0, 9))
    with pytest.raises(ss.DataError, match="its id was old, and is now new"):
        Assignment(broker, Reader(tmp_path).partitions, None, None).check()


def test_a_full_disk_leaves_the_previous_checkpoint_whole(tmp_path, monkeypatch):
    reader = Reader(tmp_path).read(range(10)).save().read(range(10, 20))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fill_up(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*events-0"):
        patch.setattr(os, "fsync", fill_up)
        reader.save()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    reader.save()
    assert ss.load(tmp_path).n_rows == 20
