"""Saved groups keep their meaning, and impossible ones are refused.

Each golden file is `built(name, 0, 60)`, saved. If a test of one fails, mend the code.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch._base.errors import collected_warnings
from streamsketch._sketch.storage import container
from tests.parts.cases import PARTS
from tests.sketch.storage.golden.cases import FOLDER, N_ROWS, TABLE, uniform

NAMES = ["x0", "x1", "gappy"]
ROW = np.arange(N_ROWS)
KEYS = {
    "colour": TABLE["colour"],
    "odd": ROW % 2 == 1,
    "day": pa.array(ROW // 90 + 19_000, pa.int32()).cast(pa.date32()),
    "id": pa.array(-(ROW % 2) * 2**40),
}
ROWS = pa.table(KEYS | {name: TABLE[name] for name in [*NAMES, "weight"]})
CASES = {
    "records": {"by": list(KEYS), "weight": "weight"},
    "states": {"by": "odd", "missing": "mean", "sample_size": 4, "sample_by": "uniform"},
}


def built(name, start, stop):
    with collected_warnings():
        groups = ss.Groups(columns=NAMES, **CASES[name])
        return groups.update(ROWS[start:stop], source="events", offset=start)


def path_of(name):
    return FOLDER / "groups" / f"{name}.sketch"


@pytest.mark.parametrize("name", CASES)
def test_a_golden_file_opens_grows_and_merges(name):
    groups = ss.load(path_of(name)).update(ROWS[50:120], source="events", offset=50)
    groups.merge(built(name, 120, N_ROWS))
    frame = ROWS.to_pandas()
    expected = dict(list(frame.groupby(CASES[name]["by"])))
    assert list(groups) == list(expected) and groups.n_replayed == 10
    for key, own in expected.items():
        kept = own.dropna() if name == "records" else own.fillna({"gappy": own["gappy"].mean()})
        assert (groups[key].n_rows, groups[key].n_dropped) == (len(kept), len(own) - len(kept))
        weights = kept["weight"] if name == "records" else None
        found = ss.finalize.covariance(groups[key])
        np.testing.assert_allclose(found, np.cov(kept[NAMES].T, aweights=weights))


def test_a_group_that_was_saved_alone_still_knows_whose_rows_it_has():
    # The file is `built("states", 0, 60)[True]`.
    odd, groups = ss.load(path_of("share")), built("states", 0, 60)
    with pytest.raises(ss.MergeError, match="may hold rows"):
        odd.merge(groups[True])
    assert odd.merge(groups[False]).n_rows == 60


def with_keys(change):
    def apply(header, arrays):
        table = container.table_of(arrays["groups.keys"])
        arrays["groups.keys"] = container.table_bytes(change(table))

    return apply


def with_array(name, change):
    return lambda header, arrays: arrays.update({name: change(arrays[name])})


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("records", with_keys(lambda keys: keys[1:])),
        ("records", with_keys(lambda keys: keys.take([0] * len(keys)))),
        ("records", with_keys(lambda keys: keys.set_column(3, "id", [np.ones(len(keys))]))),
        ("records", with_array("groups.records.0", lambda records: records[1:])),
        ("records", with_array("groups.records.0", lambda records: 0 * records)),
        ("records", with_array("groups.records.0", lambda records: np.nan * records)),
        ("records", with_array("groups.gaps", lambda gaps: gaps + 100)),
        ("records", with_array("groups.gaps", lambda gaps: gaps[:2])),
        ("records", lambda header, arrays: header["groups"].update(count=0)),
        ("records", lambda header, arrays: header["options"].update(by=["odd"])),
        ("records", lambda header, arrays: header["options"].update(missing="mean")),
        ("records", lambda header, arrays: header.pop("groups")),
        ("states", lambda header, arrays: header["groups"]["states"].pop()),
        ("states", lambda header, arrays: header["layout"].pop("keys")),
    ],
)
def test_impossible_groups_are_refused(name, damage):
    header, arrays = container.unpack(container.contents_of(path_of(name)), name)
    assert ss.Groups.from_bytes(container.pack(header, arrays)).n_rows
    damage(header, arrays)
    with pytest.raises(ss.FormatError):
        ss.Groups.from_bytes(container.pack(header, arrays))


def assert_has_the_parts_of_its_rows(groups, array):
    cases = [(groups[key], array[array[:, 0] == key]) for key in groups]
    for sketch, own in [*cases, (groups.total(), array)]:
        alone = ss.ingest(own, exclude=[0], parts=[PART])
        for field in PART.fields:
            found, expected = (getattr(each.part(PART), field) for each in (sketch, alone))
            np.testing.assert_allclose(found, expected)


PART = PARTS[0]
ARRAY = np.column_stack([np.arange(900) % 3, uniform("groups", 900, 3)])


def test_each_group_has_the_users_parts():
    first, second = (ss.ingest(rows, by=0, parts=[PART]) for rows in np.split(ARRAY, [100]))
    assert_has_the_parts_of_its_rows(ss.Groups.from_bytes(first.to_bytes()).merge(second), ARRAY)


@pytest.mark.slow
def test_groups_are_built_in_other_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        groups = ss.ingest(ARRAY, by=0, parts=[PART], executor=pool)
    assert_has_the_parts_of_its_rows(groups, ARRAY)
