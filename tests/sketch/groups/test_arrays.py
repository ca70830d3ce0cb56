import pickle
import weakref
from fractions import Fraction

import numpy as np
import pytest

from streamsketch._linalg.dense import Dense
from streamsketch._sketch.groups import pages
from streamsketch._sketch.groups.arrays import MOST_WIDTH, GroupArrays
from streamsketch._sketch.methods.reads import NonFiniteBlock


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(pages, "_PAGE_BYTES", 2**13)
    monkeypatch.setattr(pages, "_CHANGE_BYTES", 64)


def added(arrays, codes, rows, weights=None, workers=2):
    fork = arrays.fork()
    fork.add(codes, Dense.of(rows), weights, max(len(arrays), codes.max() + 1), workers)
    return fork


def built(codes, rows, weights=None, pieces=1):
    arrays = GroupArrays(rows.shape[1])
    for at in np.array_split(np.arange(len(rows)), pieces):
        own = None if weights is None else weights[at]
        arrays = added(arrays, codes[at], rows[at[0] : at[-1] + 1], own)
    return arrays


def assert_describes(summary, rows, weights):
    """The naive twin: two passes, relative to the heaviest row."""
    moments, R, rows = summary.moments, summary["factor"].R, rows.astype(float)
    assert moments.count == len(rows)
    assert np.array_equal([moments.minimum, moments.maximum], [rows.min(0), rows.max(0)])
    total = weights.sum()
    assert moments.weight == pytest.approx(total, rel=1e-13)
    if not total:
        assert not R.any()
        return
    assert moments.divisor == pytest.approx(total - weights @ weights / total, abs=1e-12 * total)
    origin = rows[weights.argmax()]
    mean = weights @ (rows - origin) / total
    centred = (rows - origin - mean) * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(centred, axis=0)
    assert np.all(np.abs(moments.mean_from(origin) - mean) <= 1e-12 * norms / np.sqrt(total))
    assert np.all(np.abs(R.T @ R - centred.T @ centred) <= 1e-12 * np.outer(norms, norms))
    assert not np.tril(R, -1).any()


def assert_holds(arrays, codes, rows, weights=None):
    weights = np.ones(len(rows)) if weights is None else weights
    assert np.array_equal(arrays.counts(), np.bincount(codes, minlength=len(arrays)))
    for chunk in arrays.chunks():
        for index in np.flatnonzero(chunk.count):
            own = codes == chunk.start + index
            assert_describes(chunk.summary(index), rows[own], weights[own])
    assert_describes(arrays.total(), rows, weights)


def panel(width=4, n_rows=3000, n_groups=150, seed=0):
    """One giant group beside tiny ones, each far from zero and from the others."""
    rng = np.random.default_rng(seed)
    codes = np.where(rng.random(n_rows) < 0.8, 7, rng.integers(0, n_groups, n_rows))
    rows = rng.normal(size=(n_rows, width)) + 1e9 * rng.normal(size=(n_groups, width))[codes]
    return codes, rows, rng.exponential(size=n_rows) * (rng.random(n_rows) < 0.8)


@pytest.mark.parametrize("pieces", [1, 7, 300])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
def test_groups_are_accurate_when_means_dwarf_spreads(pieces, weighted, shuffled):
    codes, rows, weights = panel()
    order = np.arange(len(codes)) if shuffled else np.argsort(codes)
    data = codes[order], rows[order], weights[order] if weighted else None
    assert_holds(built(*data, pieces), *data)


@pytest.mark.parametrize("width", [1, 9, 33, MOST_WIDTH])
@pytest.mark.parametrize(("dtype", "order"), [("f8", "F"), ("f4", "C"), ("i8", "F")])
def test_any_width_type_and_layout_is_read_and_merged(width, dtype, order):
    rng = np.random.default_rng(1)
    codes = rng.integers(0, 5, 600)
    rows = np.asarray(100 * rng.normal(size=(600, width)), dtype, order=order)
    assert_holds(built(codes, rows, pieces=2), codes, rows)


def test_threads_and_blocks_split_a_large_update(monkeypatch):
    monkeypatch.setattr("streamsketch._sketch.groups.arrays._BLOCK_NUMBERS", 2**19)
    codes, rows, weights = panel(n_rows=150_000, n_groups=40)
    assert_holds(built(codes, rows, weights), codes, rows, weights)


def test_an_outlier_without_weight_costs_no_digits():
    codes, rows, weights = panel()
    rows[:200], weights[:200] = 1e100, 0
    assert_holds(built(codes, rows, weights, 30), codes, rows, weights)


def test_a_weak_direction_survives():
    rng = np.random.default_rng(2)
    x = rng.normal(size=500)
    rows = np.column_stack([x, x + 1e-10 * rng.normal(size=500)])
    R = built(np.zeros(500, int), rows, pieces=9).summary(0)["factor"].R
    a, b = ([Fraction(v) for v in column] for column in rows.T)

    def inner(u, v):
        return sum(p * q for p, q in zip(u, v, strict=True)) - sum(u) * sum(v) / len(u)

    assert R[1, 1] ** 2 / float(inner(b, b) - inner(a, b) ** 2 / inner(a, a)) == pytest.approx(
        1, rel=1e-5
    )


def test_merging_maps_groups_and_columns():
    codes, rows, weights = panel()
    order, mapping = np.array([2, 0, 3, 1]), np.random.default_rng(3).integers(0, 200, 150)
    ours = built(codes[:1000], rows[:1000, order], weights[:1000])
    theirs = built(codes[1000:], rows[1000:], weights[1000:], 40)
    merged = ours.fork()
    merged.merge(theirs, mapping[: len(theirs)], order)
    assert_holds(merged, np.append(codes[:1000], mapping[codes[1000:]]), rows[:, order], weights)
    assert_holds(ours, codes[:1000], rows[:1000, order], weights[:1000])


def test_every_fork_keeps_its_own_rows_through_updates_and_decay():
    codes, rows, weights = panel(n_rows=900)
    arrays, history = built(codes[:500], rows[:500], weights[:500]), []
    for stop in range(520, 901, 20):
        arrays = arrays.fork()
        arrays.decay(0.5)
        weights[: stop - 20] *= 0.5
        buffers = [each[stop - 20 : stop].copy() for each in (codes, rows, weights)]
        arrays = added(arrays, *buffers)
        for buffer in buffers:
            buffer[:] = 0
        history.append((arrays, codes[:stop], rows[:stop], weights[:stop].copy()))
    for each in history[::-4]:
        assert_holds(*each)


def test_reading_between_updates_changes_no_bit():
    codes, rows, weights = panel(n_rows=900)
    read = unread = built(codes[:500], rows[:500])
    for at in np.split(np.arange(500, 900), 40):
        read, unread = (added(each, codes[at], rows[at], weights[at]) for each in (read, unread))
        read.total()
    assert np.array_equal(np.vstack(read.stored()), np.vstack(unread.stored()))


def test_an_update_of_every_group_copies_no_page():
    codes, rows = np.arange(400), np.random.default_rng(4).normal(size=(400, 10))
    before = built(codes, rows)
    after = added(before, codes, rows + 1)
    for old, new in zip(before._pages._pages, after._pages._pages, strict=True):
        assert old.content[0] is new.content[0]
    assert_holds(after, np.tile(codes, 2), np.vstack([rows, rows + 1]))


@pytest.mark.parametrize("has_room", [True, False])
def test_a_large_state_that_is_replaced_moves_to_a_file_and_comes_back(monkeypatch, has_room):
    monkeypatch.setattr(pages, "_SPILLED_BYTES", 0)
    if not has_room:
        monkeypatch.setattr("os.pwrite", lambda *arguments: 0)
    codes, rows = np.arange(3000) % 100, np.random.default_rng(5).normal(size=(3000, 4))
    before = built(codes[:500], rows[:500])
    in_memory = [weakref.ref(array) for array in before.stored()]
    after = added(before, codes[500:], rows[500:])
    assert [each() is None for each in in_memory] == [has_room] * 3
    assert_holds(before, codes[:500], rows[:500])
    assert_holds(after, codes, rows)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_refused_block_changes_nothing(bad):
    codes, rows, _ = panel(n_rows=300)
    arrays, spoilt = built(codes, rows), rows.copy()
    spoilt[-1, 2] = bad
    with pytest.raises(NonFiniteBlock):
        arrays.add(codes, Dense.of(spoilt), None, 150, 1)
    with pytest.raises(ValueError, match="group numbers"):
        arrays.add(codes - 200, Dense.of(rows), None, 150, 1)
    assert_holds(arrays, codes, rows)


def test_the_stored_form_opens_wherever_it_was_cut_and_grows():
    codes, rows, weights = panel()
    arrays = built(codes[:2000], rows[:2000], weights[:2000], 50)
    recut = np.split(np.vstack(arrays.stored()), [3, 3, 100])
    for opened in (GroupArrays.restored(4, recut), pickle.loads(pickle.dumps(arrays))):
        grown = added(opened, codes[2000:], rows[2000:], weights[2000:])
        assert_holds(grown, codes, rows, weights)


@pytest.mark.parametrize(
    ("place", "value"), [(0, 0), (0, 1.5), (1, -1), (3, 1e200), (11, 1e30), (20, np.nan)]
)
def test_impossible_records_are_refused(place, value):
    stored = np.vstack(built(*panel(n_rows=300)).stored())
    stored[7, place] = value
    with pytest.raises(ValueError, match="no rows could give"):
        GroupArrays.restored(4, [stored])
    with pytest.raises(ValueError, match="wrong shape"):
        GroupArrays.restored(5, [stored])
