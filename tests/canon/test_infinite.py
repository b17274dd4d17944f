"""An infinite input switches its bound off."""

from math import inf

import cvxpy as cp
import pytest
import torch

from optlayers import ConvexLayer, Status
from tests.support.layers import close, double, normalize


def box(**options):
    x, p, low, high = cp.Variable(3), cp.Parameter(3), cp.Parameter(3), cp.Parameter(3)
    cap = 2 * x <= 2 * high
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= low, cap])
    return ConvexLayer(problem, [p, low, high], [x, cap.dual_variables[0]], **options)


def clip(p, low, high):
    x = torch.minimum(torch.maximum(p, low), high)
    return x, (p - x).relu()


def inputs(unit=1.0):
    values = [1.5, -0.7, 0.4], [-inf, -0.5, -inf], [[1, inf, 0], [inf, -0.2, inf], [inf] * 3]
    return [(unit * double(value)).requires_grad_() for value in values]


def results(function, unit=1.0):
    given = inputs(unit)
    x, y = function(*given)
    return x / unit, y / unit, torch.autograd.grad((x + 2 * y).sum(), given)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_in_any_units(unit):
    close(results(box(), unit), results(clip))


@pytest.mark.parametrize("backend", ["unrolled", "cvxpylayers"])
def test_on_other_backends(backend):
    close(results(box(backend=backend)), results(clip), 1e-4)


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
def test_under_a_transform(on_failure):
    found, right = (
        torch.func.jacrev(f, (0, 1, 2))(*inputs()) for f in (box(on_failure=on_failure), clip)
    )
    close(found, right)


def test_a_bound_that_nothing_meets_is_invalid_and_spoils_no_other_sample():
    p, high = double([1.5, -0.7, 0.4], grad=True), double([[1, inf, inf], [-inf, 0, 0]])
    solution = box().solve(p, double([-inf] * 3), high)
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INVALID]
    solution.value[0].backward()
    close((solution.value[0], p.grad), (double(0.25), double([1, 0, 0])))


def test_the_radius_of_a_ball_and_the_bounds_of_a_variable():
    p, radius, cap = cp.Parameter(2), cp.Parameter(pos=True), cp.Parameter()
    x = cp.Variable(2, bounds=[-cap, cap])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= radius])
    point = double([3, -4], grad=True)
    layer = ConvexLayer(problem, [p, radius, cap], [x])
    (found,) = layer(point, double([1, inf, inf]), double([inf, 3.5, inf]))
    right = torch.stack([normalize(point), point.clamp(-3.5, 3.5), point])
    close(found, right)
    close(*(torch.autograd.grad(x.exp().sum(), point) for x in (found, right)))


def test_an_input_with_a_second_use_may_not_be_infinite():
    x, cap = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cap[0] * x[0]), [x <= cap])
    solution = ConvexLayer(problem, [cap], [x]).solve(double([[inf, 0], [2, inf]]))
    assert solution.status.tolist() == [Status.INVALID, Status.OPTIMAL]
    close(solution.variables[0][1], double([0, 1]))
