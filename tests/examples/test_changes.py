import pytest

from tests import real_data

pytest.importorskip("confluent_kafka")


@pytest.mark.slow
def test_the_regression_equals_the_tables_after_every_change(capsys):
    from examples import changes

    changes.main(real_data.flights())
    lines = [line.split()[-5:] for line in capsys.readouterr().out.splitlines()[1:]]
    assert len({slope for _, _, slope, _, _ in lines}) == len(changes.CHANGES)
    for rows, in_table, slope, by_numpy, gap in lines:
        assert rows == in_table and int(rows) > 2000
        assert float(slope) == pytest.approx(float(by_numpy), abs=2e-6) and float(gap) < 1e-9
