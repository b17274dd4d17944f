"""A failure is reported in any units, and only where it is true."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import PDHG, ConvexLayer, SolveWarning, Status
from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.repair import attainment, ladder
from optlayers._engines.repair.structure import Structure
from tests.support.closed_forms import minimize

x, p = cp.Variable(2), cp.Parameter()
SCALES = torch.logspace(-8, 8, 5, dtype=torch.float64)


def statuses(problem, values):
    return set(ConvexLayer(problem, [p], [x]).solve(values).status.tolist())


def test_a_tiny_budget_is_feasible():
    assert statuses(minimize(cp.sum(cp.inv_pos(x)), cp.sum(x) <= p), SCALES) == {Status.OPTIMAL}


def test_a_negative_budget_is_infeasible():
    problem = minimize(cp.sum_squares(x), cp.norm(x) <= p)
    assert statuses(problem, -SCALES) == {Status.INFEASIBLE}


def test_a_far_minimizer_is_not_unbounded():
    assert statuses(minimize(cp.sum(p * x - cp.sqrt(x))), SCALES) == {Status.OPTIMAL}


@pytest.mark.parametrize(
    "objective",
    [
        cp.exp(p - x),
        cp.logistic(p - x),
        cp.inv_pos(x + p),
        -cp.log(x + p),
        cp.exp(x) - p * cp.multiply([1, 0], x),
    ],
    ids=["exp", "separable logistic", "inv_pos", "log", "Poisson with a count of zero"],
)
def test_a_problem_with_no_minimizer_is_reported(objective):
    assert Status.OPTIMAL not in statuses(minimize(cp.sum(objective)), torch.tensor([0.5, 2.0]))


def test_a_point_that_cannot_be_refined_comes_with_a_warning(monkeypatch):
    def stall(*arguments):
        refined = refine(*arguments)
        return refined._replace(errors=refined.errors + 1e-3)

    refine, budgets = ladder.refine, torch.full((3,), 1e5, dtype=torch.float64)
    monkeypatch.setattr(ladder, "refine", stall)
    layer = ConvexLayer(minimize(cp.sum(cp.inv_pos(x)), cp.sum(x) <= p), [p], [x])
    with pytest.warns(SolveWarning, match="only beside its largest entries"):
        (found,) = layer(budgets)
    assert found.sum(1).allclose(budgets, rtol=1e-2)


@pytest.mark.parametrize("bits", [34, 37, 40])
def test_a_huge_solution_is_no_ray(bits):
    near_one = torch.tensor([1 + 2.0**-bits], dtype=torch.float64)
    wedge = minimize(-x[0], x[0] - x[1] <= 1, p * x[1] <= x[0])
    margin = minimize(cp.square(x[0]), x[0] + x[1] <= -1, p * x[0] + x[1] >= 1)
    for problem in (wedge, margin):
        layer = ConvexLayer(problem, [p], [x], backend=PDHG(max_iterations=500))
        assert layer.solve(near_one).status.item() in (Status.OPTIMAL, Status.UNCONVERGED)


@pytest.mark.parametrize("labels", [[1, 1, 1, 0, 1, 1], [0, 0, 0, 1, 0, 1], [1, 0, 1, 1, 1, 1]])
def test_partly_separable_classes_have_no_minimizer(labels):
    y, logits = cp.Parameter(6), x[0] + x[1] * np.repeat([0.0, 1.0], 3)
    layer = ConvexLayer(minimize(cp.sum(cp.logistic(logits)) - y @ logits), [y], [x])
    assert layer.solve(torch.tensor(labels, dtype=torch.float64)).status == Status.UNCONVERGED


def test_a_class_that_never_occurs_has_no_logit():
    logits, shares = cp.Variable(3), cp.Parameter(3)
    problem = minimize(cp.log_sum_exp(logits) - shares @ logits, cp.sum(logits) == 0)
    given = torch.tensor([[0.5, 0.5, 0], [1, 0, 0], [0.5, 0.5 - 1e-8, 1e-8]], dtype=torch.float64)
    found = ConvexLayer(problem, [shares], [logits]).solve(given)
    assert found.status.tolist() == [Status.UNCONVERGED, Status.UNCONVERGED, Status.OPTIMAL]
    assert found.variables[0][2].softmax(0).allclose(given[2], rtol=1e-6, atol=0)


def test_a_denominator_without_a_cost_runs_off():
    problem = minimize(cp.quad_over_lin(x[0] - 1, x[1]) + p * x[1] + cp.abs(x[0]))
    found = ConvexLayer(problem, [p], [x]).solve(torch.tensor([0, 1e-18], dtype=torch.float64))
    assert found.status.tolist() == [Status.UNCONVERGED, Status.OPTIMAL]
    assert found.variables[0][1, 1].item() == pytest.approx(1e9)


def test_risk_parity_with_a_singular_covariance_has_no_minimizer():
    weights, covariance = cp.Variable(3), cp.Parameter((3, 3), PSD=True)
    problem = minimize(cp.quad_form(weights, covariance) - cp.sum(cp.log(weights)))
    differences = torch.eye(3, dtype=torch.float64).diff(dim=0)
    layer = ConvexLayer(problem, [covariance], [weights], backend=PDHG(max_iterations=500))
    assert layer.solve(differences.T @ differences).status == Status.UNCONVERGED


def test_noise_in_the_multiplier_of_an_idle_exp_is_not_running_off():
    cones = Cones(exponential=1)  # x²/2 - x is least at 1, and exp(z) <= 1 leaves z free
    pattern = Pattern(2, cones, *np.array([[0], [0], [0], [1]]))
    data = ConeData(*(torch.tensor([v]).double() for v in ([1], [-1, 0], [-1], [0, 1, 1])))
    point = np.array([[1, -2, -2e-18, -7e-18, 2e-17]])
    with np.errstate(all="ignore"):
        assert not attainment.is_adrift(Structure(pattern), data, point).any()
