import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsketch import DataError, MergeError
from streamsketch._sketch.state.ledger import Ledger

span = st.tuples(st.integers(0, 40), st.integers(0, 8)).map(lambda s: (s[0], s[0] + s[1]))
entries = st.lists(st.tuples(st.sampled_from("ab"), span), max_size=8)


def ledger_of(entries):
    ledger = Ledger()
    for source, (start, stop) in entries:
        ledger.add(source, start, stop)
    return ledger


def rows_in(entries):
    return {(source, offset) for source, span in entries for offset in range(*span)}


def runs(rows, source):
    """The longest runs of consecutive offsets, found naively."""
    offsets = sorted(offset for name, offset in rows if name == source)
    starts = [offset for offset in offsets if offset - 1 not in offsets]
    stops = [offset + 1 for offset in offsets if offset + 1 not in offsets]
    return list(zip(starts, stops, strict=True))


@given(entries, span)
def test_a_ledger_behaves_as_a_set_of_addresses(added, asked):
    ledger, held = ledger_of(added), rows_in(added)
    assert list(ledger.spans.get("a", ())) == runs(held, "a")
    assert ledger.absent("a", *asked) == runs(rows_in([("a", asked)]) - held, "a")
    assert ledger.end("a") == max((stop for _, stop in runs(held, "a")), default=0)


@given(entries, entries)
def test_ledgers_join_exactly_when_they_share_no_address(first, second):
    ours, theirs = ledger_of(first), ledger_of(second)
    joined = ours.copy()
    if rows_in(first) & rows_in(second):
        with pytest.raises(MergeError, match="Both sketches hold rows of source"):
            joined.merge(theirs)
    else:
        joined.merge(theirs)
        assert joined == ledger_of(first + second)
    assert (ours, theirs) == (ledger_of(first), ledger_of(second))


@given(entries)
def test_json_keeps_every_digit(added):
    ledger = ledger_of([*added, ("far", (2**63 - 3, 2**63 - 1))])
    ledger.add_file("a", (12, 1_700_000_000_123_456_789))
    assert Ledger.from_json(json.loads(json.dumps(ledger.to_json()))) == ledger


@pytest.mark.parametrize("spans", [[[5, 3]], [[-1, 3]], [[0, 5], [4, 8]], [[0, 2**63]]])
def test_impossible_saved_spans_are_refused(spans):
    with pytest.raises(ValueError, match="out of order"):
        Ledger.from_json({"spans": {"a": spans}, "stamps": {}})


def test_a_file_that_has_changed_is_refused_by_name():
    ledger, other = Ledger(), Ledger()
    ledger.add_file("a.parquet", (10, 1))
    ledger.add_file("a.parquet", (10, 1))
    other.add_file("a.parquet", (10, 2))
    with pytest.raises(DataError, match=r"a\.parquet has changed"):
        ledger.add_file("a.parquet", (11, 1))
    with pytest.raises(MergeError, match=r"different versions of a\.parquet"):
        ledger.merge(other)
