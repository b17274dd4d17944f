import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from optlayers import ConvexLayer
from optlayers.learned import certify, kkt_loss

RNG = np.random.default_rng(0)
A, b = torch.tensor(RNG.standard_normal((8, 5))), torch.tensor(RNG.standard_normal((6, 8)))


def nnls():
    x, matrix, target = cp.Variable(5), cp.Parameter((8, 5)), cp.Parameter(8)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target) + 3), [x >= 0])
    return ConvexLayer(problem, [matrix, target], [x])


def linear():
    x, c = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(c @ x), [x >= 0, cp.sum(x) <= 1])
    return problem, [c], [x, *(k.dual_variables[0] for k in problem.constraints)]


def semidefinite():
    X, c = cp.Variable((3, 3), symmetric=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - cp.diag(c) + 2)), [X >> 0, X[0, 1] == 1])
    return problem, [c], [X, *(k.dual_variables[0] for k in problem.constraints)]


def second_order():
    x, c = cp.Variable(3), cp.Parameter(3)
    return cp.Problem(cp.Minimize(c @ x[::-1]), [cp.SOC(x[0], x[1:]), x[0] == 1]), [c], [x]


def exponential():
    x, c = cp.Variable(3), cp.Parameter(3)
    return cp.Problem(cp.Maximize(c @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]), [c], [x]


def geometric():
    x, c = cp.Variable(3, pos=True), cp.Parameter(3, pos=True)
    return cp.Problem(cp.Minimize(cp.prod(x)), [x >= c]), [c], [x]


def layer_of(build):
    return ConvexLayer(*build(), gp=build is geometric)


C = torch.tensor([[1.0, 2.0, 0.5], [3.0, 0.2, 1.0]], dtype=torch.float64)


def noise(like, seed):
    return torch.tensor(np.random.default_rng(seed).standard_normal(like.shape))


@pytest.mark.parametrize("build", [linear, semidefinite, second_order, exponential, geometric])
def test_the_loss_vanishes_at_a_solution_and_not_at_that_of_other_inputs(build):
    layer = layer_of(build)
    solution = layer.solve(C)
    assert kkt_loss(layer, solution, C).max() < 1e-6
    assert certify(layer, solution, C, tolerance=1e-6).optimal.all()
    assert kkt_loss(layer, solution, C.flip(0)).min() > 1e-2
    assert not certify(layer, solution, C.flip(0)).optimal.any()


@pytest.mark.parametrize("build", [linear, semidefinite, geometric])
def test_the_loss_grows_with_a_move_of_any_variable(build):
    layer = layer_of(build)
    exact = layer(C)
    assert kkt_loss(layer, exact, C).max() < 1e-6
    for which, variable in enumerate(exact):
        for seed, distance in enumerate([1e-3, 1e-1, 1e2, 1e8]):
            move = distance * noise(variable, seed).sign()
            moved = variable + (move.abs() if build is geometric else move)
            candidate = (*exact[:which], moved, *exact[which + 1 :])
            assert kkt_loss(layer, candidate, C).min() > 1e-2 * min(distance, 1)


def test_scipys_answer_is_a_zero_and_the_tempting_ones_are_not():
    layer = nnls()
    exact = torch.tensor(np.array([scipy.optimize.nnls(A, row)[0] for row in b]))
    unconstrained = torch.linalg.lstsq(A, b.T).solution.T
    assert kkt_loss(layer, (exact,), A, b).max() < 1e-12
    for wrong in 0 * exact, unconstrained, unconstrained.relu(), 1.01 * exact:
        differs = (wrong - exact).abs().amax(1) > 1e-9
        assert differs.any()
        assert kkt_loss(layer, (wrong,), A, b)[differs].min() > 1e-4


def test_the_loss_has_no_units_and_true_gradients():
    layer, x = nnls(), noise(b[:2, :5], 1)
    assert_close(kkt_loss(layer, (1e6 * x,), A, 1e6 * b[:2]), kkt_loss(layer, (x,), A, b[:2]))
    inputs = [t.clone().requires_grad_() for t in (x, A, b[:2])]
    assert torch.autograd.gradcheck(
        lambda x, *data: kkt_loss(layer, (x,), *data), inputs, fast_mode=True
    )


@pytest.mark.parametrize("distance", [0, 1e-3, 1, 1e3])
def test_any_candidate_bounds_a_strictly_convex_problem(distance):
    x, norms = zip(*(scipy.optimize.nnls(A, row) for row in b), strict=True)
    x, optimum = torch.tensor(np.array(x)), torch.tensor(norms, dtype=torch.float64) ** 2 + 3
    x = x + distance * noise(x, 2)
    certificate = certify(nnls(), (x,), A, b)
    assert certificate.bound_is_valid.all()
    assert_close(certificate.value, (x @ A.T - b).square().sum(1) + 3)
    assert certificate.feasible.equal((x >= 0).all(1))
    assert (certificate.bound <= optimum + 1e-9).all()
    assert (certificate.bound >= optimum - 100 * distance * (1 + distance) - 1e-9).all()


def test_a_bound_that_is_not_valid_says_so_and_is_infinite():
    layer, x = layer_of(linear), torch.full_like(C, 0.25)
    price = torch.tensor([2.5, 2.5], dtype=torch.float64)  # above the first maximum, not the second
    certificate = certify(layer, (x, price[:, None] - C, price), C)
    assert certificate.bound_is_valid.tolist() == [True, False]
    assert certificate.bound.tolist() == pytest.approx([2.5, np.inf])
    assert certificate.feasible.all()
    assert not certificate.optimal.any()


def test_candidates_that_cannot_be_judged_are_refused():
    problem, parameters, variables = linear()
    layer = ConvexLayer(problem, parameters, variables[:1])
    with pytest.raises(ValueError, match="dual variables"):
        kkt_loss(layer, (C,), C)
    with pytest.raises(ValueError, match=r"shapes \[\(2, 3\)\]"):
        kkt_loss(layer, C, C)
    with pytest.raises(ValueError, match="not of this layer"):
        kkt_loss(layer, layer.solve(C[0]), C)
    with pytest.raises(ValueError, match="NaN or infinite in sample 1"):
        kkt_loss(layer, (C,), C / torch.tensor([[1], [0]]))
