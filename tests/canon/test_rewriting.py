"""Convex problems that CVXPY's rules, or its reductions, do not take as they are written."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from cvxpy.constraints.cones import Cone
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone

from optlayers import ConvexLayer, Status
from tests.support.layers import close, double, normalize, randn

POINT = np.array([1.5, -0.7, 0.4])


def agree(layer, exact, *inputs, tolerance=1e-6):
    inputs = [value.clone().requires_grad_() for value in inputs]
    found, right = layer(*inputs)[0], exact(*inputs)
    close(found, right, tolerance)
    weights = torch.randn_like(right)
    close(*(torch.autograd.grad(x, inputs, weights) for x in (found, right)), tolerance)


def test_a_weight_takes_its_sign_from_its_bounds():
    x, p, mix = cp.Variable(3), cp.Parameter(3), cp.Parameter(bounds=[0, 1])
    penalty = mix * cp.norm1(x) + (1 - mix) * cp.sum_squares(x) / 2
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p) / 2 + penalty))
    layer = ConvexLayer(problem, [p, mix], [x])
    agree(layer, lambda p, a: p.sign() * (p.abs() - a).relu() / (2 - a), double(POINT), double(0.5))
    with pytest.raises(ValueError, match="not convex"):
        ConvexLayer(cp.Problem(cp.Minimize((0.5 - mix) * cp.norm1(x))), [mix], [x])


def test_a_rewritten_constraint_keeps_its_multiplier():
    x, weight = cp.Variable(3), cp.Parameter(bounds=[-3, -1])
    limit = weight * cp.norm(x) >= -1
    problem = cp.Problem(cp.Maximize(POINT @ x), [limit])
    layer = ConvexLayer(problem, [weight], [limit.dual_variables[0]])
    agree(layer, lambda w: -np.linalg.norm(POINT) / w, double(-2))


HALF_FORMS = [
    lambda x, Q: 0.5 * x.T @ Q @ x,
    lambda x, Q: x.T @ (Q @ x) / 2,
    lambda x, Q: -((x.T / -4) @ Q @ (2 * x)),
    lambda x, Q: (x - 1).T @ (0.5 * Q) @ (x - 1) + cp.sum(Q @ x),
]


@pytest.mark.parametrize("shape", [(3,), (3, 1)])
@pytest.mark.parametrize("half", HALF_FORMS)
def test_a_quadratic_form_written_as_products(half, shape):
    x, Q, q = cp.Variable(shape), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    F = randn(3, 6)

    def exact(F, q):
        return -torch.linalg.solve(F @ F.T, q).reshape(shape)

    layer = ConvexLayer(cp.Problem(cp.Minimize(half(x, Q) + q @ x)), [Q, q], [x])
    agree(lambda F, q: layer(F @ F.T, q), exact, F, randn(3))
    fixed = ConvexLayer(cp.Problem(cp.Minimize(half(x, (F @ F.T).numpy()) + q @ x)), [q], [x])
    agree(fixed, lambda q: exact(F, q), randn(3))


def test_products_that_are_no_convex_form_are_still_refused():
    x, Q = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    indefinite = np.array([[1, 5], [0, 1]])
    for form in ((x - 1) @ Q @ (x - 2), x[::-1] @ Q @ x[:], -x @ Q @ x, x @ (indefinite @ x)):
        with pytest.raises(ValueError, match="not convex"):
            ConvexLayer(cp.Problem(cp.Minimize(form)), form.parameters(), [x])


def best_return(S):
    direction = torch.linalg.solve(S, double(POINT))
    return direction / (direction @ double(POINT)).sqrt()


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-4, 1, 1e4]])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_matrix_parameter_in_a_constraint(sign, units):
    w, S = cp.Variable(3), cp.Parameter((3, 3), PSD=sign > 0, NSD=sign < 0)
    problem = cp.Problem(cp.Maximize(POINT * units @ w), [sign * cp.quad_form(w, S) <= 1])
    layer, units = ConvexLayer(problem, [S], [w]), double(units)

    def scaled(F):
        return [layer(sign * F @ F.T * units * units[:, None])[0] * units]

    for F in (randn(3, 6), double(np.eye(3))):  # the second has one eigenvalue three times
        agree(scaled, lambda F: best_return(F @ F.T), F)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_singular_matrix_has_its_one_sided_derivative(diagonal):
    x, Q, d = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3, nonneg=True)
    given, risk = (d, cp.diag(d)) if diagonal else (Q, Q)
    # `maximum` keeps the form out of P.
    objective = cp.maximum(cp.quad_form(x, risk), -1) + cp.sum_squares(x - POINT)
    layer = ConvexLayer(cp.Problem(cp.Minimize(objective)), [given], [x])
    F = randn(3, 1)

    def matrix(value):
        return value.diag() if diagonal else (value + value.T) / 2

    def exact(value):
        return torch.linalg.solve(matrix(value) + torch.eye(3), double(POINT))

    agree(layer, exact, double([2, 0, 1]) if diagonal else F @ F.T, tolerance=1e-4)


def test_a_broken_promise_of_a_semidefinite_matrix_is_invalid():
    x, Q = cp.Variable(2), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.quad_form(x, cp.psd_wrap(Q)) <= 2])
    solution = ConvexLayer(problem, [Q], [x]).solve(double([[[1, 0], [0, -1]], [[1, 0], [0, 1]]]))
    assert solution.status.tolist() == [Status.INVALID, Status.OPTIMAL]
    close(solution.variables[0][1], double([1, 1]))


def test_a_hermitian_parameter_in_a_constraint():
    z, H = cp.Variable(2, complex=True), cp.Parameter((2, 2), hermitian=True)
    problem = cp.Problem(cp.Maximize(cp.real(z[0])), [cp.quad_form(z, cp.psd_wrap(H)) <= 1])
    matrix = torch.tensor([[2, 0.5j], [-0.5j, 1]], dtype=torch.complex128)
    column = torch.linalg.inv(matrix)[:, 0]
    close(ConvexLayer(problem, [H], [z])(matrix)[0], column / column[0].sqrt())


ENERGY = np.array([[1, 0.5j], [-0.5j, 0]])


def test_the_entropy_of_a_complex_state_gives_the_gibbs_state():
    state, H = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    gain = cp.von_neumann_entr(state) - cp.real(cp.trace(H @ state))
    problem = cp.Problem(cp.Maximize(gain), [cp.real(cp.trace(state)) == 1])
    gibbs = scipy.linalg.expm(-ENERGY)
    (found,) = ConvexLayer(problem, [H], [state])(ENERGY)
    np.testing.assert_allclose(found, gibbs / np.trace(gibbs), atol=1e-5)


def test_the_relative_entropy_of_complex_matrices():
    state, given = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    prior, rho = np.array([[0.6, 0.1j], [-0.1j, 0.4]]), np.array([[0.5, -0.2j], [0.2j, 0.5]])
    problem = cp.Problem(cp.Minimize(cp.quantum_rel_entr(state, prior, (2, 1))), [state == given])
    right = np.trace(rho @ (scipy.linalg.logm(rho) - scipy.linalg.logm(prior))).real
    assert ConvexLayer(problem, [given], [state]).solve(rho).value == pytest.approx(right, abs=1e-3)


class Ball(Cone):
    """Stands for a constraint that a later CVXPY adds, with its reduction."""

    def __init__(self, x, constr_id=None):
        super().__init__([x], constr_id)

    def is_dcp(self, dpp=False):
        return True

    def is_dgp(self, dpp=False):
        return False

    def name(self):
        return "ball"

    residual = None


def test_an_unknown_constraint_goes_through_cvxpys_reduction(monkeypatch):
    x, p = cp.Variable(3), cp.Parameter(3)
    ball = Ball(x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [ball])
    with pytest.raises(ValueError, match="no form in the cones"):
        ConvexLayer(problem, [p], [x])
    rules = ExactCone2Cone.CANON_METHODS
    monkeypatch.setitem(rules, Ball, lambda _, args: (cp.SOC(cp.Constant(1), args[0]), []))
    agree(ConvexLayer(problem, [p], [x]), normalize, double(POINT))
    pull = ConvexLayer(problem, [p], ball.dual_variables)
    agree(pull, lambda p: 2 * (normalize(p) - p), double(POINT))


LATER_CVXPY = """
import cvxpy as cp, torch
atom = cp.huber
cp.huber = lambda *arguments: atom(*arguments)
del cp.conv, cp.NonPos, cp.constraints.NonPos
from optlayers import ConvexLayer
x, p = cp.Variable(2), cp.Parameter(2)
objective = cp.sum_squares(x - p) + cp.norm1(x) + cp.sum(cp.huber(x))
(found,) = ConvexLayer(cp.Problem(cp.Minimize(objective)), [p], [x])(torch.tensor([3, 0.1]))
assert torch.allclose(found, torch.tensor([1.5, 0]), atol=1e-6)
"""


def test_huber_may_be_a_function_and_deprecated_classes_may_be_gone():
    subprocess.run([sys.executable, "-c", LATER_CVXPY], check=True)
