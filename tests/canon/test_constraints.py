"""Multipliers have the signs and shapes that CVXPY gives them."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import logm, sqrtm

from optlayers._canon import Program
from tests.canon.reference import agree, randn, solve

ALPHA = np.random.default_rng(0).dirichlet(np.full(5, 4), 2).T

CONSTRAINTS = {
    "equality": ((2, 3), lambda x: x[:, :2] + x[:, 1:] == np.array([1, 2])),
    "inequality": ((2, 3, 2), lambda x: x >= 0.2),
    "curved inequality": ((2, 3), lambda x: cp.norm(x, axis=0) <= 0.5),
    "Zero": ((3,), lambda x: cp.constraints.Zero(cp.sum(x) - 1)),
    "NonNeg": ((2, 3), cp.constraints.NonNeg),
    "SOC": ((4,), lambda x: cp.SOC(x[0], x[1:])),
    "SOC of columns": ((3, 4), lambda x: cp.SOC(x[0], x[1:])),
    "SOC of rows": ((3, 4), lambda x: cp.SOC(x[:, 0], x[:, 1:], axis=1)),
    "PSD": ((3, 3), lambda x: x >> 0),
    "NSD": ((3, 3), lambda x: x + x.T << np.eye(3)),
    "ExpCone": ((3, 2, 2), lambda x: cp.ExpCone(x[0], x[1] + 1, x[2])),
    "PowCone3D": ((3, 2, 2), lambda x: cp.PowCone3D(x[0], x[1], x[2], ALPHA[:2])),
    "PowConeND of columns": ((6, 2), lambda x: cp.PowConeND(x[1:], x[0], ALPHA)),
    "PowConeND of rows": ((2, 6), lambda x: cp.PowConeND(x[:, 1:], x[:, 0], ALPHA.T, axis=1)),
}


def projection(shape, make, **attributes):
    x, p = cp.Variable(shape, **attributes), cp.Parameter(shape, **attributes)
    constraint = make(x)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - p) / 2), [constraint]), p, x, constraint


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_duals_match_cvxpy(name):
    problem, p, x, constraint = projection(*CONSTRAINTS[name])
    agree(problem, {p: randn(1, *p.shape)}, [x, *constraint.dual_variables], tolerance=1e-4)


@pytest.mark.parametrize("make", [lambda x: x >> 0, lambda x: x[0] == (1 + 2j) * x[1]])
def test_complex_duals_match_cvxpy(make):
    problem, p, x, constraint = projection((3, 3), make, complex=True)
    agree(problem, {p: randn(1, 3, 3) + 1j * randn(2, 3, 3)}, [x, *constraint.dual_variables])


@pytest.mark.parametrize(
    ("shape", "make", "attributes"),
    [
        ((3, 2), lambda x: cp.RelEntrConeQuad(x[0], x[1], x[2], 3, 2), {}),
        ((6,), lambda x: cp.PowConeND(x[:-1], x[-1], ALPHA[:, 0]), {}),
        ((2, 3, 3), lambda x: x >> 0, {}),
        ((3,), lambda x: cp.SOC(cp.real(x[0]), x[1:]), {"complex": True}),
    ],
)
def test_duals_of_a_projection_are_its_step(shape, make, attributes):
    problem, p, x, constraint = projection(shape, make, **attributes)
    point = randn(3, *shape) + (1j * randn(4, *shape) if attributes else 0)
    (nearest, *duals), _, _ = solve(Program(problem, [p], [x, *constraint.dual_variables]), [point])
    assert abs(nearest - point).max() > 0.1
    step = np.concatenate([dual.ravel() for dual in duals])
    np.testing.assert_allclose(step, (nearest - point).ravel(), atol=1e-5)


def test_operator_relative_entropy():
    X, Y, Z = (cp.Variable((2, 2), symmetric=True) for _ in range(3))
    cone = cp.OpRelEntrConeQuad(X, Y, Z, 2, 1)
    problem = cp.Problem(
        cp.Minimize(cp.trace(Z)), [cone, np.eye(2) + 0.3 == X, np.diag([1, 2]) == Y]
    )
    (dual,), value, _ = solve(Program(problem, [], [cone.dual_variables[2]]), [])
    left = np.eye(2) + 0.3
    root = sqrtm(left)
    assert value == pytest.approx(
        np.trace(root @ logm(root @ np.diag([1, 0.5]) @ root) @ root), abs=1e-4
    )
    np.testing.assert_allclose(dual, np.eye(2), atol=1e-5)


def test_duals_of_a_maximization_and_of_a_geometric_program():
    x, c = cp.Variable(2, pos=True), cp.Parameter(2, pos=True)
    budget = c @ x <= 3
    wanted = [x, budget.dual_variables[0]]
    given = {c: np.array([1.0, 2.0])}
    agree(cp.Problem(cp.Maximize(cp.sum(cp.log(x)) + 1), [budget]), given, wanted)
    agree(cp.Problem(cp.Maximize(2 * x[0] * x[1] ** 2), [budget]), given, wanted, gp=True)


def test_infinite_bounds_are_dropped():
    x, p = cp.Variable(3, bounds=[-np.inf, np.array([np.inf, np.inf, 2])]), cp.Parameter(3)
    cap, idle = x <= np.array([1, np.inf, np.inf]), x >= -np.inf
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p) / 2), [cap, idle, cap])
    program = Program(problem, [p], [x, *cap.dual_variables, *idle.dual_variables])
    assert program.pattern.m == 2
    expected = [[1, 5, 2], [4, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(solve(program, [np.full(3, 5)])[0], expected, atol=1e-7)


def test_rounding_does_not_become_a_constraint():
    X, B = cp.Variable((3, 3), symmetric=True), randn(5, 3, 3)
    congruent = B.T @ X @ B
    problem = cp.Problem(cp.Minimize(cp.lambda_max(congruent) + cp.sum_squares(X)))
    assert Program(problem, [], [X]).pattern.cones.zero == 0
