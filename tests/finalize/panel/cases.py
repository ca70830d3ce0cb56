"""A small unbalanced panel, and our fit of it."""

import numpy as np
import pandas as pd

import streamsketch as ss

KEYS = ["firm", "year", "region", "shift"]


def panel(n_rows=1500, seed=0):
    """Firms lie within regions. Years and shifts cross them."""
    random = np.random.default_rng(seed)
    firm, year = random.integers(0, 11, (2, n_rows)).prod(axis=0), random.integers(0, 25, n_rows)
    a, b = random.standard_normal((2, n_rows)) + np.sin(firm) + np.cos(year)
    noise = random.standard_normal(n_rows) * (1 + np.abs(a)) + a * np.cos(firm)
    return pd.DataFrame(
        {
            "firm": firm,
            "year": year,
            "region": [f"r{number % 31}" for number in firm],
            "shift": random.integers(0, 22, n_rows),
            "a": a,
            "b": b,
            "y": 2 * a - b + firm / 10 + np.sqrt(year) + noise,
            "w": random.integers(1, 5, n_rows),
        }
    )


def fit_of(frame, features=("a", "b"), target="y", *, by=KEYS, weight=None, **model):
    columns = [*np.atleast_1d(target).tolist(), *features]
    groups = ss.ingest(frame, by=by, columns=columns, weight=weight)
    return ss.finalize.regression(groups, target, list(features), **model)


def assert_same(fit, other, features=slice(None), rtol=1e-9):
    np.testing.assert_allclose(fit.coef[features], other.coef, rtol=rtol)
    np.testing.assert_allclose(fit.stderr[features], other.stderr, rtol=rtol)
    assert np.isfinite(other.stderr).all()
