"""What regression from a sketch promises. tests/finalize/test_regression.py checks coverage."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose

import streamsketch as ss
from bench.groups.lstsq import planted
from bench.promises.least_squares import gaussian_excess
from tests.finalize.cases import noisy_fit

D, M, SEEDS = 10, 40, 300


@pytest.mark.parametrize("residual", [0, 1e-6])
def test_the_exact_factor_is_as_accurate_as_lapacks_qr(residual):
    errors = []
    for seed in range(5):
        A, b, x = planted(2000, 20, 1e8, residual, seed)
        sketch = ss.Sketch(exact=True).update(np.column_stack([b, A]))
        Q, R = np.linalg.qr(A)
        ours = ss.finalize.regression(sketch, 0, intercept=False).coef
        answers = ours, scipy.linalg.solve_triangular(R, b @ Q), np.linalg.solve(A.T @ A, b @ A)
        errors.append([norm(answer - x) for answer in answers])
    ours, by_qr, by_normal_equations = norm(errors, axis=0)
    assert ours < 10 * by_qr < by_normal_equations


def test_the_exact_factors_standard_errors_are_the_classical_ones(rng):
    rows = rng.standard_normal((300, 6)) + 4
    X = np.column_stack([rows[:, 1:], np.ones(300)])
    variance = np.linalg.lstsq(X, rows[:, 0])[1] / (300 - 6)
    fit = ss.finalize.regression(ss.Sketch(exact=True).update(rows), 0)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(X.T @ X)))
    assert_allclose([*fit.stderr, fit.intercept_stderr], expected, rtol=1e-10)


@noisy_fit
def test_a_gaussian_sketchs_expected_excess_is_d_over_m_less_d_less_one(rng):
    rows = rng.standard_t(2, (500, D + 1))
    # The excess is χ²(d) / χ²(m − d + 1), whatever the data.
    expected = D / (M - D - 1)
    deviation = expected * np.sqrt(2 * (M - 1) / (D * (M - D - 3)) / SEEDS)
    measured = gaussian_excess(rows, M, SEEDS)
    # Four deviations: a false-alarm rate of about 1e-4. The first-order d/m is told apart.
    assert abs(measured - expected) < 4 * deviation < abs(measured - D / M)


def test_ridge_appends_root_alpha_and_leaves_the_intercept_free(rng):
    rows, alpha = rng.standard_normal((200, 6)) + 50, 300.0
    X = np.block([[rows[:, 1:], np.ones((200, 1))], [np.sqrt(alpha) * np.eye(5, 6)]])
    expected = np.linalg.lstsq(X, np.append(rows[:, 0], np.zeros(5)))[0]
    fit = ss.finalize.regression(ss.Sketch(exact=True).update(rows), 0, ridge=alpha)
    assert_allclose([*fit.coef, fit.intercept], expected, rtol=1e-9)
