"""Costs that are smooth at zero, although their cone programs have a kink there."""

import cvxpy as cp
import pytest
import torch

from optlayers import ConvexLayer
from tests.support.closed_forms import minimize

x, point = cp.Variable(3), cp.Parameter(3)


def slopes(penalty, values):
    layer = ConvexLayer(minimize(cp.sum_squares(x - point) / 2 + penalty), [point], [x])
    given = torch.tensor([values] * 3, dtype=torch.float64, requires_grad=True)
    weights = torch.tensor([1.0, -2.0, 0.5])
    return torch.autograd.grad((layer(given)[0] * weights).sum(), given)[0][0] / weights


# Here x is 4e-35, and the right slope may come with a warning.
FAINT = pytest.param(1.5, 0, 1e-17, marks=pytest.mark.filterwarnings("ignore:The derivative"))


@pytest.mark.parametrize(
    ("power", "slope", "zero"),
    [(1.5, 0, 0), FAINT, (2, 1 / 3, 0), (2, 1 / 3, 1e-17), (3, 1, 0), (3, 1, 1e-17)],
)
def test_a_power_of_an_absolute_value(power, slope, zero):
    found = slopes(cp.sum(cp.abs(x) ** power), [1, zero, -2])[1]
    assert found.item() == pytest.approx(slope, abs=1e-5)


def test_the_square_of_a_norm():
    assert slopes(cp.square(cp.norm(x)), [0, 0, 0]).tolist() == pytest.approx([1 / 3] * 3, abs=1e-5)


def test_a_squared_absolute_value_beside_an_exponential_cone():
    penalty = cp.sum(cp.abs(x) ** 2) + cp.exp(x[0])
    assert slopes(penalty, [1, 0, -2])[1].item() == pytest.approx(1 / 3, abs=1e-5)
