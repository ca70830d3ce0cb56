"""`time_unit`, and times that come in another unit than they should."""

import datetime
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from tests.sketch.storage.golden.cases import FOLDER

START = 1_700_000_100  # A multiple of five minutes.
SECONDS = START + np.arange(100)
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
X = np.arange(100.0)[:, None]
FADED = np.average(X[:, 0], weights=2 ** (X[:, 0] / 60))
KINDS = {
    "window": lambda **options: ss.Window("1h", "5m", **options),
    "sketch": lambda **options: ss.Sketch(half_life="1m", **options),
    "groups": lambda **options: ss.Groups("k", half_life=datetime.timedelta(minutes=1), **options),
}


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


def table(times):
    return pa.table({"x": X[: len(times), 0], "k": ["a"] * len(times), "t": times})


def mean(held):
    sketch = ss.Sketch.from_bytes(held.to_bytes())
    return ss.finalize.stats(sketch)["mean"][0].as_py()


def check(held):
    assert (held.n_rows, held.time) == (100, START + 99)
    assert_allclose(mean(held), 49.5 if isinstance(held, ss.Window) else FADED)


@pytest.mark.parametrize("unit", TICKS)
def test_a_unit_is_given_once_or_with_the_times(make, unit):
    times = SECONDS * TICKS[unit]
    check(make(time_unit=unit).update(table(times), time="t"))
    check(make().update(table(times), time="t", time_unit=unit))
    check(make(time_unit="us").ingest(table(times), time=times, time_unit=unit))
    check(pickle.loads(pickle.dumps(make(time_unit=unit))).update(table(times), time=times))


def test_the_unit_reaches_files_and_executors(make, tmp_path):
    rows, path = table(1000 * SECONDS), tmp_path / "rows.parquet"
    pq.write_table(rows, path, row_group_size=30)
    with ThreadPoolExecutor(2) as pool:
        check(make().ingest(path, time="t", time_unit="ms", executor=pool))
        check(make().ingest(rows, time=1000 * SECONDS, time_unit="ms", executor=pool))
        check(ss.ingest(path, half_life=60, time="t", time_unit="ms", executor=pool))
        with pytest.raises(ss.DataError, match='time_unit="ms"'):
            make().ingest(path, time="t", executor=pool)
    assert make().ingest(path, time=1000 * START, time_unit="ms").time == START


def test_a_unit_in_the_type_is_not_overridden(make):
    stamps = pa.array(SECONDS * 10**6, pa.timestamp("us"))
    check(make(time_unit="ms").update(table(stamps), time="t"))
    check(make(time_unit="ms").update(table(stamps), time=stamps, time_unit="ns"))
    moment = datetime.datetime.fromtimestamp(START, datetime.UTC)
    assert make(time_unit="ms").update(table(stamps), time=moment).time == START


@pytest.mark.parametrize(
    ("real", "said"),
    [("ms", None), ("us", None), ("ns", None)] + [(a, b) for a in TICKS for b in TICKS if a != b],
)
def test_dates_in_another_unit_are_refused_from_the_first_batch(make, real, said):
    with pytest.raises(ss.DataError, match=f'row 0 .* time_unit="{real}"'):
        make().update(table(SECONDS * TICKS[real]), time="t", time_unit=said)


@pytest.mark.parametrize(
    ("span", "unit", "scale", "stray"),
    [
        ("1h", None, 1, 1000),
        (3600, None, 1, 1000),
        (3_600_000, None, 1000, 10**6),
        (3_600_000, None, 1000, 1),
        ("1h", "ms", 1000, 1),
    ],
)
def test_one_stray_time_changes_nothing(span, unit, scale, stray):
    window, times = ss.Window(span, span, time_unit=unit), SECONDS * scale
    with pytest.raises(ss.DataError, match="row 7 .*time_unit"):
        window.update(X, time=np.where(np.arange(100) == 7, START * stray, times))
    window = ss.Window.from_bytes(window.update(X, time=times).to_bytes())
    with pytest.raises(ss.DataError, match="time_unit"):
        window.update(X[:1], time=START * stray)
    with pytest.raises(ss.DataError, match="time_unit"):
        window.advance(START * stray)
    assert window.n_rows == 100


def test_advance_takes_a_unit():
    window = ss.Window("1h", "5m", time_unit="ms")
    assert window.advance(1000 * START).time == START
    assert window.advance(10**9 * (START + 1), time_unit="ns").time == START + 1


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.timestamp("ns")])
def test_the_last_nanosecond_of_a_step_stays_in_it(kind):
    times = pa.array([START * 10**9 - 1, START * 10**9], kind)
    window = ss.Window("5m", "5m", time_unit="ns").update(X[:2], time=times)
    assert (window.n_rows, mean(window)) == (1, 1)


def test_plain_lengths_count_in_the_unit_of_the_times():
    assert ss.Window(3_600_000, 300_000).update(X, time=1000 * SECONDS).n_rows == 100
    assert_allclose(mean(ss.Sketch(half_life=60_000).update(X, time=1000 * SECONDS)), FADED)
    with pytest.warns(ss.SketchWarning, match='time_unit="ms"'):
        assert ss.Window(3600, 300).update(X, time=1000 * SECONDS).n_rows == 4
    with pytest.warns(ss.SketchWarning, match='time_unit="ms"'):
        ss.Sketch(half_life=86400).update(X, time=1000 * SECONDS)


@pytest.mark.parametrize("unit", TICKS)
def test_counters_may_run_through_the_numbers_that_look_like_dates(unit):
    window = ss.Window("1h", "5m", time_unit=unit)
    for second in range(4):
        window.update(X[:1], time=second * TICKS[unit])
    assert (window.n_rows, window.time) == (4, 3)
    plain = ss.Window(10**13, 10**12).update(np.ones((2000, 1)), time=np.arange(2000) * 10**9)
    assert plain.n_rows == 2000


def test_stated_units_merge_and_unconverted_ones_do_not():
    early = ss.Sketch(half_life=60).update(X[:50], time=SECONDS[:50])
    late = ss.Sketch(half_life="1m", time_unit="ms").update(X[50:], time=1000 * SECONDS[50:])
    check(late.merge(early))
    raw = ss.Sketch(half_life=60_000).update(X, time=1000 * SECONDS)
    for unit, scale in ((None, 1), ("ms", 1000)):
        other = ss.Sketch(half_life=60_000, time_unit=unit).update(X, time=scale * SECONDS)
        for first, second in ((raw, other), (other, raw)):
            with pytest.raises(ss.MergeError, match="time_unit"):
                first.merge(second)


def test_a_checkpoint_resumes_only_under_the_same_unit(tmp_path):
    def follow(name, scale, **options):
        log = tmp_path / f"{name}.jsonl"
        if not log.exists():
            lines = (json.dumps({"x": i, "t": scale * (START + i)}) + "\n" for i in range(100))
            log.write_text("".join(lines))
        saved = tmp_path / f"{name}.sketch"
        with ss.Follower(log, checkpoint=saved, stop_at_end=True, time="t", **options) as follower:
            follower.wait()
            return follower.snapshot()

    check(follow("ms", 1000, half_life="1m", time_unit="ms"))
    check(follow("s", 1, half_life=60))
    check(follow("s", 1, half_life="1m"))
    for _ in range(2):
        assert_allclose(mean(follow("raw", 1000, half_life=60_000)), FADED)
    for name, options in [
        ("ms", {"half_life": "1m"}),
        ("s", {"half_life": "1m", "time_unit": "ms"}),
        ("raw", {"half_life": "1000m"}),
        ("raw", {"half_life": 60_000, "time_unit": "ms"}),
    ]:
        with pytest.raises(ss.SketchError, match="checkpoint.*time_unit"):
            follow(name, 1, **options)


def test_an_unknown_unit_is_refused():
    with pytest.raises(ss.SketchError, match="time_unit must be one of"):
        ss.Window("1h", "5m").update(X, time=SECONDS, time_unit="millis")


@pytest.mark.parametrize("kind", KINDS)
def test_a_golden_file_keeps_its_unit(kind):
    # Each file is KINDS[kind](time_unit="ms") after the first 50 of these rows.
    held = (ss.Window.load if kind == "window" else ss.load)(
        FOLDER / "time-unit" / f"{kind}.sketch"
    )
    assert (held.n_rows, held.time) == (50, START + 49)
    check(held.update(table(1000 * SECONDS)[50:], time="t"))
