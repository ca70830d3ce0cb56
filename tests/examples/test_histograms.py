"""The example of a user's part, against quantiles of the sorted values."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from examples import datasets, histograms
from examples.histograms import Histograms
from streamsketch.parts import check_part

# A value at the very end of a bucket is the full 1% away, before rounding.
ERROR = 0.01 + 1e-12


def test_it_keeps_the_laws():
    check_part(Histograms)


def test_weighted_quantiles_are_within_a_hundredth_at_any_scale(rng):
    A = rng.normal(size=(900, 4)) * [1, 1e-200, 1e50, 0]
    A[:, 0] *= 10 ** rng.uniform(-20, 20, 900)
    A[::7, 1] = np.nan
    weights, shares = rng.integers(0, 4, 900), np.linspace(0, 1, 41)
    first, second = (
        ss.ingest(rows, weight=4, missing="mean", parts=[Histograms])
        for rows in np.split(np.column_stack([A, weights]), 2)
    )
    found = ss.Sketch.from_bytes(first.merge(second).to_bytes()).part(Histograms).quantiles(shares)
    for ours, column in zip(found.T, np.repeat(A, weights, axis=0).T, strict=True):
        assert_allclose(ours, np.nanquantile(column, shares, method="inverted_cdf"), rtol=ERROR)


def test_a_column_without_values_gives_nan_and_a_bad_share_is_refused():
    part = ss.ingest(np.array([[2.0, np.nan]]), missing="mean", parts=[Histograms]).part(Histograms)
    assert_allclose(part.quantiles(0.5), [[2, np.nan]], rtol=ERROR)
    with pytest.raises(ValueError, match="from 0 to 1"):
        part.quantiles(50)


def test_it_prints_the_quantiles_of_the_flights(capsys):
    histograms.main()
    lines = re.findall(r"^(\w+) +([\d.]+) +(\S+) +(\S+)$", capsys.readouterr().out, re.MULTILINE)
    flights = datasets.flights()
    assert len(lines) == 16
    for name, share, ours, theirs in lines:
        values = np.sort(flights[name].drop_null().to_numpy())
        exact = values[int(np.ceil(float(share) * len(values))) - 1]
        assert float(theirs) == exact
        assert float(ours) == pytest.approx(exact, rel=0.01)
