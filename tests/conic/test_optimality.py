import numpy as np
import pytest
import torch

from optlayers._conic.cones import Cones
from optlayers._conic.constants import INVALID, OPTIMAL, STATUS, UNCONVERGED
from optlayers._conic.optimality import OptimalityTest, verify
from optlayers._conic.scaled import scale
from optlayers._conic.standard_form import ConeData, Pattern, Point
from tests.support.planted import plant

MIXED = Cones(1, 4, (3,), (2,), 1, (0.3,))


def row(*values):
    return torch.tensor([values], dtype=torch.float64)


def interval(cost, low, high):
    """minimize cost · x subject to low <= x <= high."""
    none = np.zeros(0, int)
    pattern = Pattern(1, Cones(nonnegative=2), none, none, np.arange(2), np.zeros(2, int))
    return pattern, ConeData(row(), row(cost), row(-1, 1), row(-low, high))


@pytest.mark.parametrize(("cost", "size"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)])
def test_only_the_solution_passes_in_any_units(cost, size):
    planted = plant(0, 6, MIXED)
    (P, q, A, b), (x, y) = planted.data, planted.point
    data = ConeData(P * cost / size**2, q * cost / size, A / size, b)
    for x_error, y_error, status in (
        (0, 0, OPTIMAL),
        (1e-5, 0, UNCONVERGED),
        (0, 1e-5, UNCONVERGED),
    ):
        point = Point(size * (x + x_error * torch.randn_like(x)), cost * (y + y_error))
        assert (verify(planted.pattern, data, point, 1e-8)[:, STATUS] == status).all()


def test_a_negative_multiplier_is_no_evidence():
    # The wrong end of the interval meets every condition but y >= 0.
    assert verify(*interval(1, 1, 2), Point(row(2), row(0, -1)), 1e-6)[0, STATUS] == UNCONVERGED
    assert verify(*interval(1, 1, 2), Point(row(1), row(1, 0)), 1e-6)[0, STATUS] == OPTIMAL


def test_numbers_that_are_not_finite_never_pass():
    for x in (torch.nan, torch.inf, 1e308):
        assert verify(*interval(1, 1, 2), Point(row(x), row(1, 0)), 1e-6)[0, STATUS] == UNCONVERGED
    assert verify(*interval(torch.nan, 1, 2), Point(row(1), row(1, 0)), 1e-6)[0, STATUS] == INVALID


@pytest.mark.parametrize(("high", "infeasible"), [(0.999, True), (1.0, False), (2.0, False)])
def test_a_ray_proves_infeasibility_only_with_a_margin(high, infeasible):
    problem = scale(*interval(1, 1, high))
    ray = problem.scaling.apply(Point(row(0), row(1, 1)))
    assert OptimalityTest.of(problem).proves_infeasible(ray.y).item() == infeasible
    assert not OptimalityTest.of(problem).proves_unbounded(row(-1))


@pytest.mark.parametrize("seed", [4, 9, 14])
def test_scaling_bounds_the_norm_and_keeps_the_cones(seed):
    planted = plant(seed, 3, MIXED)
    problem = scale(planted.pattern, planted.data)
    norms = torch.linalg.matrix_norm(problem.A.dense(), 2)
    assert ((norms > 0.2) & (norms <= 1 + 1e-12)).all()
    v, factors = torch.randn(3, planted.pattern.m).double(), problem.scaling.row
    torch.testing.assert_close(problem.project(factors * v) / factors, problem.project(v))
