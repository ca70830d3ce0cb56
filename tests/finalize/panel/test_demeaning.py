"""The solver for several keys, and the dropping of singletons, against naive twins."""

import numpy as np
import pyarrow as pa
import pytest

from streamsketch.finalize._panel import demeaning, multigrid
from streamsketch.finalize._panel.levels import Levels, without_singletons


def keys_of(*columns):
    return [Levels.of(pa.chunked_array([column])) for column in columns]


def band(n_workers):
    """Each worker has been at three neighbouring firms, so the panel is one long chain."""
    worker = np.repeat(np.arange(n_workers), 3)
    return worker, worker + np.tile([0, 1, 2], n_workers)


WORKER, FIRM = band(150)
DESIGNS = {
    "chain": (WORKER, FIRM),
    "islands": (WORKER, FIRM + WORKER // 50 * 5),
    "nested": (WORKER // 7, WORKER, FIRM // 4),
    "three": (WORKER, np.random.default_rng(0).integers(0, 9, len(FIRM)), FIRM),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_what_is_left_is_the_residual_on_all_the_dummies(design, monkeypatch):
    monkeypatch.setattr(multigrid, "_MOST_FACTORED", 20)
    keys, random = keys_of(*DESIGNS[design]), np.random.default_rng(1)
    weight, column = random.lognormal(0, 2, len(FIRM)), random.standard_normal(len(FIRM))
    dummies, root = np.hstack([np.eye(len(key))[key.codes] for key in keys]), np.sqrt(weight)
    fitted = dummies @ np.linalg.lstsq(dummies * root[:, None], column * root, rcond=1e-11)[0]

    left = column.copy()
    effects, converged = demeaning.Demeaner(keys, weight).demean(left, 0.0, 1e-12)
    assert converged
    np.testing.assert_allclose(left, column - fitted, atol=1e-7)
    np.testing.assert_allclose(dummies @ np.concatenate(effects), fitted, atol=1e-7)


def test_effects_along_a_long_chain_are_removed_to_rounding():
    worker, firm = band(8000)
    column = np.sin(worker / 3000) + np.sqrt(firm)
    assert demeaning.Demeaner(keys_of(worker, firm), np.ones(len(firm))).demean(column, 0, 1e-9)[1]
    assert np.linalg.norm(column) < 1e-9


def test_running_out_of_steps_is_reported(monkeypatch):
    monkeypatch.setattr(demeaning, "_MOST_STEPS", 2)
    worker, firm = band(2000)
    column = np.random.default_rng(0).standard_normal(len(firm))
    demeaner = demeaning.Demeaner(keys_of(worker, firm), np.ones(len(firm)))
    assert not demeaner.demean(column, 0.0, 1e-12)[1]


@pytest.mark.parametrize("seed", range(5))
def test_singletons_go_until_none_is_left(seed):
    random = np.random.default_rng(seed)
    columns, is_single = random.integers(0, 130, (3, 300)), random.random(300) < 0.9
    start = random.random(300) < 0.95
    expected = start.copy()
    for _ in range(300):
        for column in columns:
            expected &= ~(is_single & (np.bincount(column, expected)[column] == 1))
    assert 0 < expected.sum() < start.sum()
    np.testing.assert_array_equal(without_singletons(keys_of(*columns), start, is_single), expected)
