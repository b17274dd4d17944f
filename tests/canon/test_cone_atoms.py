"""Atoms that a layer solves where CVXPY rounds an exponent or takes no parameter."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

from optlayers._canon import Program
from tests.canon.reference import solve

COST = np.array([0.5, 1.0, 3.0])


def optimum(objective, constraints, x):
    program = Program(cp.Problem(objective, constraints), [], [x])
    return program, solve(program, [])[1]


@pytest.mark.parametrize("p", [np.pi, 1.0004, 1 / np.e, -np.sqrt(2), 2000.5])
def test_power(p):
    x, at = cp.Variable(), 1.001 if p > 100 else 3.0
    sense = cp.Maximize if 0 < p < 1 else cp.Minimize
    # With so small a denominator, rounding would show.
    _, value = optimum(sense(cp.power(x, p, max_denom=4096 if p > 100 else 4)), [x == at], x)
    assert value == pytest.approx(at**p, rel=1e-7)


@pytest.mark.parametrize("p", [np.e, 1.3])
def test_pnorm(p):
    x = cp.Variable(3)
    _, value = optimum(cp.Minimize(cp.pnorm(x, p, max_denom=4)), [x == COST], x)
    assert value == pytest.approx(np.linalg.norm(COST, p), rel=1e-7)


def test_geometric_mean():
    x, weights = cp.Variable(3), np.array([1, np.pi, 1e-4])
    _, value = optimum(cp.Maximize(cp.geo_mean(x, weights)), [x == COST], x)
    assert value == pytest.approx(np.prod(COST ** (weights / weights.sum())), rel=1e-7)


def test_simple_ratios_need_no_power_cone():
    x = cp.Variable(3)
    cost = cp.sum(x**1.5 + cp.inv_pos(x) - cp.sqrt(x)) + cp.pnorm(x, 3) - cp.geo_mean(x)
    assert optimum(cp.Minimize(cost), [x == COST], x)[0].pattern.cones.power == ()


@pytest.mark.parametrize(("p", "lowest"), [(4, -1), (32, -1), (6, 0), (18, 0)])
def test_even_power_has_cvxpys_domain(p, lowest):
    x = cp.Variable()
    assert optimum(cp.Minimize(x), [x**p <= 1], x)[1] == pytest.approx(lowest, abs=1e-6)


def test_partial_minimum_is_the_huber_function():
    x, y, p = cp.Variable(3), cp.Variable(3), cp.Parameter(3)
    inner = partial_optimize(cp.Problem(cp.Minimize(2 * cp.norm1(y) + cp.sum_squares(x - y))), [y])
    program = Program(cp.Problem(cp.Minimize(inner), [x == p]), [p], [x])
    assert solve(program, [COST])[1] == pytest.approx(0.25 + 1 + 5)


def test_perspective_of_a_function_with_a_parameter():
    x, s, p = cp.Variable(3), cp.Variable(nonneg=True), cp.Parameter(3)
    cost = cp.perspective(cp.sum_squares(x - p) + cp.exp(p[0]), s)
    program = Program(cp.Problem(cp.Minimize(cost), [x == 1, s == 2]), [p], [x])
    expected = 2 * (np.sum((0.5 - COST) ** 2) + np.exp(COST[0]))
    assert solve(program, [COST])[1] == pytest.approx(expected)
