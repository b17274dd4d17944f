"""`gradcheck` finds wrong answers whose gradients agree with their finite differences."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import PDHG, ConvexLayer, gradcheck
from optlayers._canon import cone_atoms, geometric, lowering
from optlayers.checking import answers
from optlayers.checking.layers import Call
from tests.canon.test_atoms import GEOMETRIC, WITH_VARIABLES, proximal
from tests.support.layers import double, randn, relu_layer

SCALES = [1e-9, 1.0, 1e9]


def minimize(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def impostor(stated, solved, parameters, variables, **options):
    """A layer for one problem that solves another, with the right gradient for that other."""
    layer = ConvexLayer(solved, parameters, variables, **options)
    layer._definition = layer._definition._replace(problem=stated)
    return layer


def faults(layer, *inputs):
    audit = answers.audit(Call(layer, inputs, {}), 1, 1e-8, torch.Generator().manual_seed(0))
    assert audit.gap is None
    return audit.faults


def assert_caught(report, evidence, verdict="wrong"):
    assert not report.ok
    assert (report.rows[-1].name, report.rows[-1].verdict) == ("the answer", verdict), report
    assert evidence in str(report)


@pytest.mark.parametrize("scale", SCALES)
def test_a_variable_that_the_solver_loses(scale):
    u, p = cp.Variable(2), cp.Parameter(2)
    cost, limit = cp.sum_squares(u - p), np.array([np.cos(np.pi / 2), 1]) @ u <= 0.3 * scale
    layer = impostor(minimize(cost, limit), minimize(cost, u[0] <= 2 * scale, u[1] == 0), [p], [u])
    assert_caught(gradcheck(layer, scale * double([1, 2])), "at a feasible point")


def test_one_sample_in_a_model():
    x, p = cp.Variable(3), cp.Parameter(3)
    cost, points = cp.sum_squares(x - p), torch.rand(2, 4, 3)
    points[1, 2, 0] = 5.05
    layer = impostor(minimize(cost), minimize(cost, x <= 5), [p], [x])
    report = gradcheck(lambda points: layer(points)[0].square().sum(), points)
    assert_caught(report, "the answer, sample 1,2: Its objective")
    assert report.rows[-1].error == pytest.approx(0.01, rel=0.01)
    assert str(pickle.loads(pickle.dumps(gradcheck(layer, points)))).count("WRONG") == 1


def test_a_flow_that_circles_where_demands_almost_agree():
    incidence = np.eye(6) - np.roll(np.eye(6), 1, axis=0)
    flow, demand = cp.Variable(6), cp.Parameter(6)
    stated = minimize(cp.sum_squares(flow), incidence @ flow == demand)
    solved = minimize(cp.sum_squares(flow - 1e3), (incidence @ flow)[1:] == demand[1:])
    demands = randn(6)
    demands += 1e-9 - demands.mean()
    (fault,) = faults(impostor(stated, solved, [demand], [flow]), demands)
    assert "at a feasible point" in fault.reason


@pytest.mark.parametrize("scale", SCALES)
def test_shares_that_are_wrong_in_units_that_defeat_clarabel(scale):
    x, w = cp.Variable(4), cp.Parameter(4, pos=True)
    stated = minimize(w @ cp.inv_pos(x), cp.sum(x) <= scale)
    for power, count in ((0.5, 0), (0.55, 1)):
        solved = minimize(0, x == scale * w**power / cp.sum(w**power))
        layer = impostor(stated, solved, [w], [x])
        layer._program.value = lambda values, _, p=power: (
            (values[0] ** (1 - p)).sum(1) * (values[0] ** p).sum(1) / scale
        )
        assert len(faults(layer, double([1, 2, 0.5, 3]))) == count


@pytest.mark.parametrize("scale", SCALES)
def test_a_broken_constraint_on_a_variable_that_is_not_returned(scale):
    x, t, p = cp.Variable(2), cp.Variable(name="t"), cp.Parameter(2)
    cost = cp.sum_squares(x - p)
    stated = minimize(cost, cp.sum(x) == t, t <= scale)
    solved = minimize(cost, cp.sum(x) == t, t <= 1.0002 * scale)
    (fault,) = faults(impostor(stated, solved, [p], [x]), scale * double([1, 2]))
    assert fault.reason.startswith("It breaks t <=")


@pytest.mark.parametrize("scale", [1e-5, 1.0])
def test_a_false_certificate(scale):
    x, budget = cp.Variable(3), cp.Parameter()
    stated = minimize(cp.sum(cp.inv_pos(x)), cp.sum(x) <= budget)
    solved = minimize(cp.sum(x), cp.sum(x) <= budget, x >= scale)
    (fault,) = faults(impostor(stated, solved, [budget], [x]), scale * double([1, -1]))
    assert (fault.sample, fault.reason[:23]) == ((0,), "It is called infeasible")


def test_a_sample_that_is_given_up_on():
    x, p = cp.Variable(6), cp.Parameter(6)
    problem = minimize(cp.log_sum_exp(x) + cp.sum_squares(x - p), cp.sum(x) == 1)
    layer = ConvexLayer(problem, [p], [x], backend=PDHG(max_iterations=1, engine="torch"))
    assert_caught(gradcheck(layer, randn(6)), "UNCONVERGED", "unsolved")


@pytest.mark.parametrize("rest", [0, 1])
def test_a_problem_with_no_minimizer(rest):
    x, p = cp.Variable(2), cp.Parameter()
    stated = minimize(cp.logistic(-x[0]) + cp.square(x[1] - p) + rest)
    solved = minimize(cp.square(x[0] - 20) + cp.square(x[1] - p) + rest + np.exp(-20))
    assert_caught(gradcheck(impostor(stated, solved, [p], [x]), double(0.5)), "at a feasible point")


def test_a_declared_sign_that_is_missed_by_rounding():
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(3)
    layer = ConvexLayer(minimize(cp.sum_squares(x - p)), [p], [x])
    layer.register_forward_hook(lambda _, __, outputs: (outputs[0] - 1e-12,))
    assert_caught(gradcheck(layer, double([1, -1, 2])), "outside its declared range")


def test_slips_that_clarabel_shares_through_cvxpy(monkeypatch):
    monkeypatch.setattr(cone_atoms, "better_factor", lambda matrix: None)
    monkeypatch.setattr(geometric, "_own_form", lambda atom, logs: None)
    monkeypatch.setattr(lowering, "restate_bounds", lambda *_: None)
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = minimize(cp.sum_squares(x - p), cp.quad_form(x, np.diag([1e6, 1e-4])) <= 1)
    assert_caught(gradcheck(ConvexLayer(problem, [p], [x]), double([0, 500])), "It breaks")

    x, s = cp.Variable(2, bounds=[0, 0.5]), cp.Variable(nonneg=True)
    problem = minimize(cp.perspective(cp.sum_squares(x) + 1, s) + cp.sum_squares(x - p))
    assert "It breaks" in faults(ConvexLayer(problem, [p], [s]), double([3, 2]))[0].reason


def test_another_objective_with_the_same_solution():
    x, p = cp.Variable((2, 2), pos=True), cp.Parameter((2, 2), pos=True)
    stated = minimize(np.array([1, 2]) @ cp.sum_squares(x, axis=0), x >= p)
    layer = impostor(stated, minimize(3 * cp.sum_squares(x), x >= p), [p], [x], gp=True)
    assert "objective to be 90, and it is 50" in faults(layer, double([[1, 2], [3, 4]]))[0].reason


@pytest.mark.parametrize("name", [n for n in WITH_VARIABLES if n[:4] not in ("supp", "quan")][::3])
def test_no_false_alarm_on_the_atoms(name):
    problem, p, x = proximal(name)
    layer = ConvexLayer(problem, [p], [x], gp=name in GEOMETRIC)
    assert faults(layer, torch.tensor(WITH_VARIABLES[name].point)) == []
    assert p.value is None and x.value is None


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_no_false_alarm_on_zeros_ties_and_true_failures(scale, dtype):
    x, slack, (cost, total) = cp.Variable(3), cp.Variable(), (cp.Parameter(3), cp.Parameter())
    problem = minimize(cost @ x + 9 * slack, x >= 0, slack >= 0, cp.sum(x) + slack == total)
    costs, totals = double([[1, 1, 2], [0, 0, 0], [1, 2, 3]]), scale * double([[1], [0], [-1]])
    assert faults(ConvexLayer(problem, [cost, total], [x]), costs.to(dtype), totals.to(dtype)) == []


def test_what_is_not_checked_is_said():
    x, y, p = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    problem = minimize(cp.suppfunc(y, [cp.norm(y) <= 1])(x) + cp.sum_squares(x - p))
    report = gradcheck(ConvexLayer(problem, [p], [x]), double([3, 4]))
    assert report.ok and "Not all answers were checked" in str(report)


def test_no_hook_is_left_for_the_compiler_to_warn_of():
    gradcheck(relu_layer(), double([1, -1, 2]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*global hooks")
        torch.compile(torch.nn.Identity(), backend="eager")(torch.ones(2))
