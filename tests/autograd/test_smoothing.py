"""The smoothed gradient is that of a barrier problem's minimizer, found here in plain torch."""

import copy
import pickle
from math import inf

import cvxpy as cp
import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from optlayers import PDHG, ConvexLayer, GradientWarning, SolveWarning
from tests.support.layers import close, double, randn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def matrix(s):
    return [[s[0], s[1]], [s[1], s[2]]]


# For each cone of three rows: the constraint, its barrier, and a point inside it.
CONES = {
    "nonnegative": (lambda s: s >= 0, lambda s: -s.log().sum(), [1, 1, 1]),
    "second-order": (
        lambda s: cp.SOC(s[0], s[1:]),
        lambda s: -(s[0] ** 2 - s[1] ** 2 - s[2] ** 2).log() / 2 + 0 * s[0].log(),
        [1, 0, 0],
    ),
    "semidefinite": (
        lambda s: cp.bmat(matrix(s)) >> 0,
        lambda s: -(s[0] * s[2] - s[1] ** 2).log() + 0 * s[0].log(),
        [1, 0, 1],
    ),
    "exponential": (
        lambda s: cp.ExpCone(*s),
        lambda s: -(s[1] * (s[2] / s[1]).log() - s[0]).log() - s[1:].log().sum(),
        [-1, 1, 1],
    ),
    "power": (
        lambda s: cp.PowCone3D(*s, 0.3),
        lambda s: -(s[0] ** 0.6 * s[1] ** 1.4 - s[2] ** 2).log() - s[:2].log() @ double([0.7, 0.3]),
        [1, 1, 0],
    ),
}


def minimize(f, x):
    """Damped Newton steps, of which the last carries the derivative."""
    for _ in range(200):
        x = x.detach()
        slope = grad(f)(x)
        step, length = torch.linalg.solve(hessian(f)(x).detach(), slope), 1.0
        if slope @ step < 1e-20:
            return x - step
        while not f(x - length * step) <= f(x) + 1e-14:
            length /= 2
        x = x - length * step
    raise AssertionError("The reference did not converge.")


@pytest.mark.parametrize("mu", [0.01, 1.0])
@pytest.mark.parametrize("kind", CONES)
def test_every_cone_and_every_parameter(kind, mu):
    constraint, barrier, inside = CONES[kind]
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True)
    q, A, b = cp.Parameter(3), cp.Parameter((3, 3)), cp.Parameter(3)
    objective = cp.Minimize(weight * cp.square(x[0]) + q @ x)
    problem = cp.Problem(objective, [constraint(b - A @ x), x <= 4, x >= -4, cp.sum(x) == 0])
    layer, exact = (ConvexLayer(problem, [weight, q, A, b], [x], smoothing=s) for s in (mu, None))
    inputs = double(0.3, True), randn(3, grad=True), randn(3, 3, grad=True), double(inside, True)
    plane = double([[1, 0], [0, 1], [-1, -1]])

    def penalized(z):
        (weight, q, A, b), x = inputs, plane @ z
        return weight * x[0] ** 2 + q @ x + mu * (barrier(b - A @ x) - (16 - x**2).log().sum())

    (found,), central, cotangent = (
        layer(*inputs),
        plane @ minimize(penalized, double([0, 0])),
        randn(3),
    )
    close(found, exact(*inputs)[0], 1e-9)
    close(*(torch.autograd.grad(x, inputs, cotangent) for x in (found, central)), 1e-5)


def interval(**options):
    """The end of [0, cap] that a cost favours, and the multiplier of the cap."""
    x, cost, cap = cp.Variable(), cp.Parameter(), cp.Parameter()
    limit = x <= cap
    problem = cp.Problem(cp.Minimize(cost * x), [x >= 0, limit])
    return ConvexLayer(problem, [cost, cap], [x, limit.dual_variables[0]], **options)


def central(cost, cap, mu=0.1):
    x = 2 * mu * cap / (cost * cap + 2 * mu + ((cost * cap) ** 2 + 4 * mu**2).sqrt())
    return x, mu / (cap - x)


def slopes(function, *inputs):
    inputs = [value.clone().requires_grad_() for value in inputs]
    x, y = function(*inputs)
    return [torch.autograd.grad(out.sum(), inputs, retain_graph=True) for out in (x, y)]


COSTS, CAP = double([-2, -0.1, 0, 0.3, 5]), double(1.5)


@pytest.mark.parametrize("backend", ["auto", PDHG(engine="torch")], ids=["kernels", "torch"])
def test_variables_and_multipliers_against_a_closed_form(backend):
    close(
        slopes(interval(smoothing=0.1, backend=backend), COSTS, CAP),
        slopes(central, COSTS, CAP),
        1e-5,
    )


@pytest.mark.parametrize(("price", "length"), [(1e-9, 1e-6), (1e9, 1e-6), (1e6, 1e9)])
def test_mu_is_in_the_objectives_units(price, length):
    layer = interval(smoothing=0.1 * price * length)

    def scaled(cost, cap):
        x, y = layer(price * cost, length * cap)
        return x / length, y / price

    close(slopes(scaled, COSTS, CAP), slopes(central, COSTS, CAP), 1e-5)


def test_the_value_keeps_its_exact_gradient():
    costs = double([-2, 5], grad=True)
    interval(smoothing=0.1).solve(costs, CAP).value.sum().backward()
    close(costs.grad, double([1.5, 0]))


@pytest.mark.parametrize("bound", ["norm", "square"])
def test_a_large_ball(bound):
    x, cost, mu = cp.Variable(300), cp.Parameter(300), 0.5
    ball = cp.SOC(cp.Constant(1), x) if bound == "norm" else cp.sum_squares(x) <= 1
    layer = ConvexLayer(cp.Problem(cp.Minimize(cost @ x), [ball]), [cost], [x], smoothing=mu)
    costs = randn(3, 300, grad=True)
    # The square has a second barrier, for t <= 1, and with t at its best they triple the first.
    weight = mu / 2 * (1 if bound == "norm" else 3)
    right = -costs / (weight + (weight**2 + costs.square().sum(1, keepdim=True)).sqrt())
    close(*(torch.autograd.grad(x.sum(), costs) for x in (layer(costs)[0], right)), 1e-5)


def test_constraints_with_no_interior_act_as_equalities():
    x, cost = cp.Variable(3), cp.Parameter(3)
    constraints = [x >= 0, x[2] <= 0, cp.sum(x) <= 1, cp.sum(x) >= 1]
    layer = ConvexLayer(cp.Problem(cp.Minimize(cost @ x), constraints), [cost], [x], smoothing=0.1)
    costs = randn(4, 3, grad=True)
    right = central(costs[:, 0] - costs[:, 1], 1.0)[0]
    close(*(torch.autograd.grad(x.sum(), costs) for x in (layer(costs)[0][:, 0], right)), 1e-4)


def test_an_infinite_bound_has_no_barrier():
    layer, costs = interval(smoothing=0.1), double([0.5, 2])
    close(slopes(layer, costs, double(inf))[0][0], -0.1 / costs**2, 1e-5)
    close(jacrev(lambda c: layer(c, double(inf))[0].sum())(costs), -0.1 / costs**2, 1e-5)


def test_failed_samples_leave_the_others_their_gradient():
    with pytest.warns(SolveWarning):
        found = slopes(interval(smoothing=0.1, on_failure="mask"), double(0.3), double([1.5, -1]))
    close(found[0][0], slopes(central, double(0.3), CAP)[0][0], 1e-5)


def test_a_point_off_the_path_is_reported():
    x, cost = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cost @ x), [cp.norm(x) <= 1])
    costs = (double([[1], [1e20], [1]]) * randn(3, 3)).requires_grad_()
    with pytest.warns(GradientWarning) as caught:
        ConvexLayer(problem, [cost], [x], smoothing=0.1)(costs)[0].sum().backward()
    assert "central path was missed" in str(caught[0].message)
    assert caught[0].message.samples == [1]
    assert costs.grad.isfinite().all()


def test_transforms_give_first_derivatives_and_refuse_second_ones():
    layer, right = interval(smoothing=0.1), vmap(grad(lambda c: central(c, CAP)[0]))(COSTS)

    def end(cost):
        return layer(cost, CAP)[0]

    close(vmap(grad(end))(COSTS), right, 1e-5)
    close(jacfwd(end)(COSTS).diagonal(), right, 1e-5)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(end, double(0.3))


def test_it_compiles_to_one_graph():
    layer, costs = interval(smoothing=0.1), COSTS.clone().requires_grad_()
    torch.compile(layer, backend="aot_eager", fullgraph=True)(costs, CAP)[0].sum().backward()
    close(costs.grad, slopes(central, COSTS, CAP)[0][0], 1e-5)


def test_it_is_stored_and_can_follow_a_schedule():
    layer = interval()
    layer.smoothing = 0.1
    for twin in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(slopes(twin, COSTS, CAP), slopes(central, COSTS, CAP), 1e-5)
    layer.smoothing = 0
    close(slopes(layer, double(0.3), CAP)[0][0], double(0))


def test_a_linear_program_learns_its_costs():
    layer, cost = interval(smoothing=0.1), double(1.0, grad=True)
    optimizer = torch.optim.Adam([cost], lr=0.1)
    for _ in range(15):
        optimizer.zero_grad()
        (loss := (layer(cost, CAP)[0] - CAP) ** 2).backward()
        optimizer.step()
    assert loss < 1e-12


@pytest.mark.parametrize(
    "options", [{"smoothing": -1}, {"smoothing": True}, {"smoothing": 1, "backend": "unrolled"}]
)
def test_bad_settings(options):
    with pytest.raises((ValueError, TypeError), match="smoothing"):
        interval(**options)


def test_a_solution_that_is_all_zero():
    x, p, point = cp.Variable(3), cp.Parameter(3), double([-1, -1, -2], grad=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0])
    ConvexLayer(problem, [p], [x], smoothing=0.1)(point)[0].sum().backward()
    close(point.grad, (1 + point / (point**2 + 0.2).sqrt()) / 2)
