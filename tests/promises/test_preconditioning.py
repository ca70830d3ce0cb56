"""A sketch of m rows makes AR⁻¹ well conditioned whatever A is, so each step gains digits."""

import numpy as np
import pytest

from bench.groups.lstsq import planted
from bench.promises.least_squares import condition_bound, digits_a_step, preconditioned_condition
from streamsketch._solvers.iterative.preconditioner import sketch_size

N, D = 6000, 100
# A Gaussian sketch exceeds the bound with probability under 2·exp(−12.5), or 1e-5 a draw. Sparse
# signs have no such theorem, and are held to the same bound.
SLACK = 5


def matrix(kind, rng):
    if kind == "ill conditioned":
        return planted(N, D, 1e10, 0)[0]
    A = rng.standard_normal((N, D))
    return A * np.geomspace(1e-8, 1e8, D) if kind == "badly scaled" else A


@pytest.mark.parametrize("kind", ["plain", "ill conditioned", "badly scaled"])
@pytest.mark.parametrize("size", [400, 2048])
def test_the_preconditioned_matrix_is_well_conditioned(rng, kind, size):
    A = matrix(kind, rng)
    worst = max(preconditioned_condition(A, size, seed) for seed in range(3))
    assert worst < condition_bound(D, size, SLACK)


@pytest.mark.parametrize("size", [400, 2048])
def test_rows_that_each_carry_a_direction_cost_a_small_factor(rng, size):
    # Two such rows that share two of their four places overlap by ½, however large the sketch.
    # That alone is a condition number of √3, so the Gaussian bound does not hold without it.
    A = rng.standard_normal((N, D)) + 1e4 * np.eye(N, D)
    worst = max(preconditioned_condition(A, size, seed) for seed in range(3))
    assert worst < np.sqrt(3) * condition_bound(D, size, SLACK)


def test_a_sketch_of_a_quarter_the_size_misses_the_bound(rng):
    assert preconditioned_condition(matrix("plain", rng), 512, 0) > condition_bound(D, 2048, SLACK)


@pytest.mark.parametrize("condition", [1, 1e3])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_gains_about_half_the_logarithm_of_m_over_d(condition, seed):
    A, b, _ = planted(N, D, condition, 1, seed)
    size = sketch_size(N, D, A.size)
    # A step multiplies the error by the distortion, which is within SLACK/√m of √(d/m).
    least, most = (-np.log10((D**0.5 + slack) / size**0.5) for slack in (SLACK, -SLACK))
    assert least < digits_a_step(A, b, seed) < most
