"""Derivatives of every order and mode, against formulas that torch differentiates."""

import cvxpy as cp
import pytest
import torch
from torch.autograd import forward_ad, functional
from torch.func import jacfwd, jacrev

from optlayers import PDHG, ConvexLayer
from tests.support.layers import (
    ball_layer,
    close,
    double,
    normalize,
    quadratic,
    quadratic_inputs,
    quadratic_layer,
    randn,
)

TIGHT = PDHG(tolerance=1e-10)


def along_a_plane(layer, exact, inputs):
    """Both functions on a random plane through the inputs, so that derivatives stay small."""
    planes = [0.1 * randn(*tensor.shape, 2) for tensor in inputs]

    def restrict(f):
        def restricted(t):
            outputs = f(*(tensor + plane @ t for tensor, plane in zip(inputs, planes, strict=True)))
            return torch.cat([output.flatten() for output in outputs]).sin()[:5]

        return restricted

    return restrict(layer), restrict(exact)


def all_of_the_data():
    return along_a_plane(quadratic_layer(backend=TIGHT), quadratic, quadratic_inputs())


def second_order_cone():
    return along_a_plane(ball_layer(backend=TIGHT), lambda p: [normalize(p)], [3 + randn(2, 3)])


def exponential_cone():
    x, score = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(score @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    layer = ConvexLayer(problem, [score], [x], backend=TIGHT)
    return along_a_plane(layer, lambda score: [score.softmax(-1)], [randn(3)])


def power_cone():
    x, t, price = cp.Variable(2), cp.Variable(), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(t), [cp.PowCone3D(x[0], x[1], t, 0.3), price @ x <= 1])
    layer = ConvexLayer(problem, [price], [x], backend=TIGHT)
    return along_a_plane(layer, lambda c: [double([0.3, 0.7]) / c], [double([2.0, 0.5])])


def semidefinite_cone():
    def clip(M):
        values, vectors = torch.linalg.eigh((M + M.T) / 2)
        return [(vectors * values.relu()) @ vectors.T]

    X, M = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - M))), [M], [X], backend=TIGHT)
    return along_a_plane(layer, clip, [randn(3, 3) / 3 + double([2.0, -1.0, 1.0]).diag()])


def optimal_value():
    def exact(weight, q, A, b):
        x, _ = quadratic(weight, q, A, b)
        return [weight @ x**2 / 2 + q @ x]

    layer = quadratic_layer(backend=TIGHT)
    return along_a_plane(lambda *a: [layer.solve(*a).value], exact, quadratic_inputs())


def eager(f):
    return lambda t: functional.jacobian(f, t, create_graph=True)


def vectorized(f):
    return lambda t: functional.jacobian(f, t, vectorize=True)


def derivative(f, modes):
    for mode in modes:
        f = mode(f)
    return f(torch.zeros(2, dtype=torch.float64))


CASES = [
    all_of_the_data,
    second_order_cone,
    exponential_cone,
    power_cone,
    semidefinite_cone,
    optimal_value,
]
MODES = [
    [vectorized],
    [jacfwd],
    [jacrev, jacrev],
    [jacrev, jacfwd],
    [jacfwd, jacrev],
    [jacfwd, jacfwd],
    [jacfwd, jacfwd, jacfwd],
    [jacrev, jacrev, jacrev],
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("modes", MODES, ids=lambda modes: "-".join(m.__name__ for m in modes))
def test_derivatives(case, modes):
    run, exact = case()
    want = derivative(exact, [jacrev] * len(modes))
    assert (derivative(run, modes) - want).norm() <= 1e-5 * want.norm()


@pytest.mark.parametrize("case", [all_of_the_data, second_order_cone, optimal_value])
def test_eager_second_derivatives(case):
    run, exact = case()
    close(derivative(run, [eager, vectorized]), derivative(exact, [jacrev, jacrev]))


def test_dual_tensors():
    (run, exact), t, direction = all_of_the_data(), torch.zeros(2).double(), randn(2)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(t, direction)
        close(*(forward_ad.unpack_dual(f(dual)).tangent for f in (run, exact)))


@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_an_order_that_would_be_inexact_raises(mode):
    with pytest.raises(NotImplementedError, match="up to order 3"):
        derivative(semidefinite_cone()[0], [mode] * 4)


def test_the_value_has_its_gradient_where_the_solution_is_not_unique():
    x, cost, demand = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0, cp.sum(x) >= demand])
    price, amount = double(3.0, grad=True), double(2.0, grad=True)
    solution = ConvexLayer(problem, [cost, demand], [x]).solve(price * double([1, 1, 2]), amount)
    for output in (solution.value, solution.dual_bound):
        close(torch.autograd.grad(output, (price, amount), retain_graph=True), (amount, price))


def test_the_value_of_a_truncated_solve_is_that_of_its_iterate():
    layer, p = ball_layer(backend=PDHG(steps=4, gradient="unrolled")), randn(3, grad=True)
    assert torch.autograd.gradcheck(lambda p: layer.solve(p).value, p, atol=1e-5)
