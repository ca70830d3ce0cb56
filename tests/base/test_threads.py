import pytest

from streamsketch._base.threads import share_out


@pytest.mark.parametrize("workers", [1, 2, 7])
@pytest.mark.parametrize(("count", "unit"), [(0, 4), (1, 4), (64, 32), (1001, 8)])
def test_shared_out_spans_start_on_units_and_cover_everything_once(count, unit, workers):
    taken = []
    share_out(taken.extend, count, workers, unit)
    assert all(start % unit == 0 for start, _ in taken)
    assert [i for span in sorted(taken) for i in range(*span)] == list(range(count))


def test_an_error_in_any_span_reaches_the_caller():
    def task(spans):
        if any(stop == 1000 for _, stop in spans):
            raise KeyError("the last span")

    with pytest.raises(KeyError, match="the last span"):
        share_out(task, 1000, 3, 1)
