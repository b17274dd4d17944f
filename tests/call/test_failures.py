"""What a call does with a sample that has no solution."""

import math
import pickle

import cvxpy as cp
import pytest
import torch

from optlayers import PDHG, ConvexLayer, GradientWarning, SolveError, SolveWarning, Status, errors
from tests.support.layers import ball_layer, budget_layer, close, double, randn, shift

TOTALS = [1.0, -1.0, 2.0, math.nan]
GOOD = [0, 2]


def test_the_error_names_the_samples_and_carries_the_solution():
    p, totals = double([0.3, 0.1], grad=True), double(TOTALS)
    with pytest.raises(SolveError) as caught:
        budget_layer()(p, totals.reshape(2, 2))
    error = pickle.loads(pickle.dumps(caught.value))
    assert "INFEASIBLE, sample (0, 1)" in str(error)
    assert "INVALID, sample (1, 1)" in str(error)
    assert error.solution.status[:, 1].tolist() == [Status.INFEASIBLE, Status.INVALID]
    close(error.solution.variables[0][:, 0], shift(p, totals[GOOD]))
    assert error.solution.variables[0][:, 1].isnan().all()


def test_a_nan_that_reaches_only_the_constant_is_invalid():
    x, offset = cp.Variable(), cp.Parameter()
    layer = ConvexLayer(cp.Problem(cp.Minimize(x**2 + offset)), [offset], [x])
    status = layer.solve([1e308, 1e308, math.nan]).status
    assert status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID]


def test_a_long_list_of_samples_is_cut_short():
    with pytest.raises(SolveError, match="samples 0, 1, 2, 3, 4, 5, 6, 7 and 12 more"):
        budget_layer()([0.3, 0.1], [math.inf] * 20)


@pytest.mark.parametrize("backend", ["auto", "unrolled"])
def test_masked_samples_give_zeros_and_no_gradient(backend):
    p, totals = double([0.3, 0.1], grad=True), double(TOTALS, grad=True)
    with pytest.warns(SolveWarning, match="INFEASIBLE, sample 1") as seen:
        (x,) = budget_layer(backend=backend, on_failure="mask")(p, totals)
    assert seen.pop(SolveWarning).message.samples == [1, 3]
    assert (x[[1, 3]] == 0).all()
    close(x[GOOD], shift(p, totals[GOOD]))
    x[:, 0].sum().backward()
    close(p.grad, double([1.0, -1.0]))
    close(totals.grad, double([0.5, 0, 0.5, 0]))


@pytest.mark.filterwarnings("ignore::optlayers.SolveWarning")
@pytest.mark.parametrize("bad", [[1, 2], [0, 1, 2]], ids=["some", "all"])
@pytest.mark.parametrize("how", ["auto", "unrolled", "vmap", "compile"])
def test_no_nan_reaches_a_shared_parameter(how, bad):
    x, gain, level = cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - gain * cp.sqrt(level))))
    backend = how if how == "unrolled" else "auto"
    run = ConvexLayer(problem, [gain, level], [x], backend=backend, on_failure="mask")
    if how == "vmap":
        run = torch.vmap(run, in_dims=(None, 0))
    if how == "compile":
        torch.compiler.reset()
        run = torch.compile(run, backend="aot_eager", fullgraph=True)
    levels = double([[4.0, 9.0]] * 3)
    levels[bad, 0] = double([math.nan, -1.0, math.inf])[: len(bad)]
    gains, solved = double(2.0, grad=True), len(bad) < 3
    run(gains, levels.requires_grad_())[0].sum().backward()
    close(gains.grad, double(5.0) * solved)
    close(levels.grad, double([[1 / 2, 1 / 3], [0, 0], [0, 0]]) * solved)


def test_solve_voids_failed_samples_and_warns_if_they_are_used():
    p = double([0.3, 0.1], grad=True)
    solution = budget_layer().solve(p, double(TOTALS))
    (x,) = solution.variables
    for output in (x, solution.value, solution.dual_bound):
        assert output[[1, 3]].isnan().all()
    close(torch.autograd.grad(x[GOOD, 0].sum(), p, retain_graph=True)[0], double([1.0, -1.0]))
    with pytest.warns(GradientWarning, match="depends on sample 1,"):
        x[:3, 0].sum().backward()
    close(p.grad, double([1.0, -1.0]))


def test_transforms_give_no_silent_derivative_of_a_failed_sample():
    layer, p = budget_layer(), double([0.3, 0.1])

    def run(p):
        return layer.solve(p, double(TOTALS)).variables[0]

    with pytest.warns(GradientWarning, match="samples 1, 3"):
        torch.func.jacrev(run)(p)
    assert torch.func.jacfwd(run)(p).isnan().all(-1).all(-1).tolist() == [False, True] * 2


@pytest.mark.parametrize("backend", ["auto", "pdhg", "unrolled"])
def test_a_ray_of_descent_is_unbounded_only_if_feasible(backend):
    x, cost, cap = cp.Variable(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cost * x[0]), [x >= 0, x[1] <= cap])
    layer = ConvexLayer(problem, [cost, cap], [x], backend=backend)
    status = layer.solve([1.0, -1.0, -1.0], [1.0, 1.0, -1e-3]).status
    assert status.tolist() == [Status.OPTIMAL, Status.UNBOUNDED, Status.INFEASIBLE]


def test_a_limit_is_a_failure_but_a_number_of_steps_is_not():
    p = 3 * randn(2, 3)
    limited = PDHG(max_iterations=2, engine="torch", gradient="unrolled")
    layer = ball_layer(backend=limited)
    with pytest.raises(SolveError, match=r"UNCONVERGED, samples 0, 1: .* after 2 iterations"):
        layer(p)
    with pytest.warns(SolveWarning, match="last iterate"):
        (iterate,) = layer._with_backend(limited, keep_iterate=True)(p)
    truncated = layer._with_backend(PDHG(steps=2, gradient="unrolled"))
    close(truncated(p)[0], iterate)
    assert truncated.solve(p).status.tolist() == [Status.UNCONVERGED] * 2
    with pytest.raises(SolveError, match="INVALID"):
        truncated([math.nan, 0, 0])


@pytest.mark.filterwarnings("default::optlayers.SolveWarning")
def test_warnings_that_differ_are_not_hoarded(recwarn):
    for step in range(3 * errors.WARNINGS_REMEMBERED):
        errors.warn(SolveWarning, f"step {step}", torch.tensor([True]))
    assert len(recwarn) == 3 * errors.WARNINGS_REMEMBERED
    assert len(errors._shown) <= errors.WARNINGS_REMEMBERED + 1
