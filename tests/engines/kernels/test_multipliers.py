"""Constraints that leave next to no room, so that their multipliers are nearly arbitrary."""

import cvxpy as cp
import pytest
import torch

from optlayers import ConvexLayer
from tests.support.closed_forms import minimize

x, point, room = cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
POINT = torch.tensor([1.0, -2, 0.5, 3], dtype=torch.float64)
SETS = {
    "box": ([x >= 0, x <= room], POINT > 0),
    "abs": ([cp.abs(x) <= room], POINT.sign()),
    "1-norm": ([cp.norm1(x) <= room], POINT == 3),
    "2-norm": ([cp.norm(x) <= room], POINT / POINT.norm()),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SETS)
def test_a_set_of_no_width_has_its_slope_to_the_right(name, dtype):
    constraints, direction = SETS[name]
    layer = ConvexLayer(minimize(cp.sum_squares(x - point), *constraints), [point, room], [x])
    rooms = torch.tensor([0, 1e-17, 1e-11, 1e-7], dtype=dtype, requires_grad=True)
    weights = torch.tensor([1, 2, 4, 8], dtype=dtype)
    (layer(POINT.to(dtype), rooms)[0] @ weights).sum().backward()
    assert rooms.grad.tolist() == pytest.approx([float(direction.to(dtype) @ weights)] * 4, 1e-4)
