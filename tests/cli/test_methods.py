import pytest

import streamsketch as ss


@pytest.mark.parametrize("method", ["leverage", "norm"])
def test_cx_takes_a_method_and_a_rank(run, wide, method):
    found = run(f"cx wide.parquet --count 6 --rank 3 --method {method} --json").json()
    expected = ss.finalize.cx(ss.ingest("wide.parquet"), 6, rank=3, method=method)
    assert found["columns"] == list(expected.columns) != [f"x{j}" for j in range(6)]


def test_regress_solves_on_the_sample_when_asked(run, A):
    line = "regress data --target y --method sample"
    found = run(line, "--sample-size", "200", "--json").json()
    assert not found["exact"]
    assert found["coef"] == pytest.approx([2, -1, 0.5], abs=0.4)
    refused = run(line)
    assert refused.status == 1
    assert "--sample-size" in refused.err
