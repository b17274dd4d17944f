"""Problems that are convex but not DPP, and objectives that stay quadratic."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer
from optlayers._canon import Program
from tests.canon.reference import agree, randn

ROOT = randn(0, 3, 3)
x = cp.Variable(3)
gain, scale = cp.Parameter(pos=True), cp.Parameter(pos=True)
p, w, z = cp.Parameter(3), cp.Parameter(3, nonneg=True), cp.Parameter(3, complex=True)
A, B, Q = cp.Parameter((3, 3)), cp.Parameter((3, 3)), cp.Parameter((3, 3), PSD=True)
VALUES = {
    gain: 1.7,
    scale: 0.6,
    p: randn(1, 3),
    w: abs(randn(2, 3)),
    z: randn(3, 3) + 1j * randn(4, 3),
    A: randn(5, 3, 3),
    B: randn(6, 3, 3),
    Q: ROOT @ ROOT.T,
}

QUADRATIC = [
    cp.sum_squares(x - gain * p),
    gain * cp.sum_squares(x - p),
    gain * (scale * cp.sum_squares(x - A @ p) + p @ x),
    w @ cp.square(x - p),
    cp.sum(cp.multiply(w, cp.square(A @ x - p))),
    cp.sum_squares(x - p) / gain,
    cp.quad_over_lin(x - p, gain + scale),
    cp.sum_squares(A @ (B @ x) - p),
    cp.sum_squares(A @ B @ (x - p) - 1),
    cp.sum_squares(x / gain - cp.log(w)),
    cp.sum_squares(cp.multiply(z, x - z) * gain - 1),
    cp.exp(p[0]) * cp.sum_squares(x) + cp.norm(p) * cp.norm1(x - 1),
    cp.sum(cp.huber(x - 3 * p, gain)) * scale,
    cp.quad_form(x, Q) + p @ x,
    gain * cp.quad_form(x - p, Q),
    cp.quad_form(A @ x - 1, cp.diag(w)),
    cp.quad_form(x, cp.psd_wrap(A @ A.T)) + cp.quad_form(p, Q) * cp.sum(x),
]


def given(problem):
    return {parameter: VALUES[parameter] for parameter in problem.parameters()}


@pytest.mark.parametrize("cost", QUADRATIC, ids=range(len(QUADRATIC)))
def test_objective_stays_quadratic(cost):
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(x) / 10), [cp.sum(x) == 1])
    assert agree(problem, given(problem), [x]).pattern.cones.curved_sizes == ()


@pytest.mark.parametrize("cost", QUADRATIC, ids=range(len(QUADRATIC)))
def test_solution_dual_and_value_are_differentiable(cost):
    budget = cp.sum(x) == 1
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(x) / 10), [budget])
    values = given(problem)
    layer = ConvexLayer(problem, list(values), [x, *budget.dual_variables])

    def solve(*inputs):
        solution = layer.solve(*inputs)
        return *solution.variables, solution.value

    inputs = [torch.tensor(np.array(value), requires_grad=True) for value in values.values()]
    assert torch.autograd.gradcheck(solve, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    "constraint",
    [
        gain * cp.norm(A @ x - p) <= cp.sqrt(scale),
        p @ (A @ x) + scale * (gain * x[0]) <= -1,
        cp.quad_over_lin(x - p, gain) <= scale**2,
        cp.matrix_frac(x - 1, Q) <= scale,
        cp.dotsort(x, w) <= -1,
    ],
    ids=range(5),
)
def test_constraint(constraint):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [constraint])
    agree(problem, given(problem), [x, *constraint.dual_variables], tolerance=2e-4)


def is_valid(cost, value):
    t = cp.Parameter()
    data = Program(cp.Problem(cp.Minimize(cost(t))), [t], [x]).cone_data(
        [torch.tensor([value]).double()]
    )
    return all(part.isfinite().all() for part in data)


@pytest.mark.parametrize(
    "cost",
    [
        lambda t: t**3 * cp.sum_squares(x),
        lambda t: cp.inv_pos(t) * cp.norm1(x),
        lambda t: cp.quad_over_lin(x, t),
        lambda t: cp.sum_squares(x - cp.log(t)),
    ],
)
def test_value_that_would_make_the_problem_nonconvex_is_invalid(cost):
    assert is_valid(cost, 2.0)
    assert not is_valid(cost, -2.0)


def test_odd_power_may_be_negative_where_its_sign_does_not_matter():
    assert is_valid(lambda t: cp.sum_squares(x - t**3), -2.0)
