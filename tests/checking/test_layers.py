"""`gradcheck` on convex layers: their attributes, their kinks and their many solutions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

from benchmarks.workloads import WORKLOADS
from optlayers import PDHG, ConvexLayer, gradcheck

SMALL = {
    "nnls": {"m": 12, "n": 6},
    "dense_qp": {"n": 6, "m": 6},
    "mpc": {"horizon": 4},
    "portfolio": {"n": 10},
    "correlation": {"n": 4},
    "denoise": {"side": 8},
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def verdicts(report):
    return [row.verdict for row in report.rows]


def positive_part(**options):
    x, p = cp.Variable(3), cp.Parameter(3, name="p")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0])
    return ConvexLayer(problem, [p], [x], **options)


def knapsack(**options):
    x, value, budget = cp.Variable(3), cp.Parameter(3, name="value"), cp.Parameter(name="budget")
    problem = cp.Problem(cp.Maximize(value @ x), [x >= 0, x <= 1, cp.sum(x) <= budget])
    return ConvexLayer(problem, [value, budget], [x], **options)


@pytest.mark.parametrize("name", WORKLOADS)
def test_no_false_alarm_on_the_workloads(name):
    work = WORKLOADS[name](np.random.default_rng(0), batch=2, **SMALL.get(name, {}))
    report = gradcheck(ConvexLayer(work.problem, work.parameters, [work.variable]), *work.values)
    assert report.ok, report


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_one_sample_of_a_layer_that_is_two_percent_off(dtype):
    layer, factors = positive_part(), torch.ones(2, 5, 1, dtype=dtype)
    factors[1, 3] = 1.02
    p = torch.linspace(0.5, 2, 30, dtype=dtype).reshape(2, 5, 3)
    assert verdicts(gradcheck(layer, p)) == ["ok"]
    layer.register_full_backward_hook(lambda _, gradients, __: (gradients[0] * factors,))
    (row,) = gradcheck(layer, p).rows
    assert (row.name, row.verdict, row.sample) == ("p", "wrong", (1, 3))
    assert row.error == pytest.approx(0.02, rel=0.6)


def test_the_costs_of_a_linear_program_have_a_true_zero():
    report = gradcheck(knapsack(), tensor([1, 3, 2]), 1.4)
    assert report.ok and verdicts(report) == ["zero", "ok"]


def test_solver_noise_in_a_large_batch_does_not_hide_a_true_zero():
    work = WORKLOADS["diet"](np.random.default_rng(1))
    layer = ConvexLayer(work.problem, work.parameters, [work.variable])
    assert verdicts(gradcheck(layer, *work.values)) == ["zero", "ok"]


def test_a_solution_of_zero_has_a_true_zero():
    assert verdicts(gradcheck(positive_part(), tensor([-1, -2, -3]))) == ["zero"]


def test_a_constraint_that_is_just_active_is_a_kink():
    report = gradcheck(positive_part(), tensor([[1, -1, 2], [1, 0, 2]]))
    assert report.ok and "p, sample 1: There is a kink" in str(report)


@pytest.mark.filterwarnings("ignore::optlayers.GradientWarning")
def test_many_solutions_are_not_called_a_wrong_gradient():
    tie = gradcheck(knapsack(), tensor([1, 3, 3]).requires_grad_(), 1.4)
    assert not tie.ok and verdicts(tie) == ["not unique"]
    x, p = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x[0] + 3 * x[1] - p)), [x >= 0, x[0] <= 5 * p])
    layer = ConvexLayer(problem, [p], [x])
    report = gradcheck(lambda p: 2 * layer(p)[0], tensor(1.0))
    assert "not unique" in str(report) and verdicts(report) != ["wrong"]


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
def test_samples_without_a_solution_are_set_aside(on_failure):
    layer, value = knapsack(on_failure=on_failure), tensor([1, 3, 2])
    report = gradcheck(layer, value, tensor([1.4, -1]))
    assert report.ok and "budget, sample 1: The outputs have no finite value" in str(report)
    assert not gradcheck(layer, value, -1.0).ok


def test_a_failure_inside_a_function_is_reported():
    layer = knapsack()
    report = gradcheck(lambda budget: layer(tensor([1, 3, 2]), budget), tensor(-1.0))
    assert not report.ok and "INFEASIBLE" in str(report)


@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({"symmetric": True}, [[1, -2], [-2, 0]]),
        ({"PSD": True}, [[1, 2], [2, 4]]),
        ({"NSD": True}, [[-2, 1], [1, -2]]),
        ({"diag": True}, [[1, 0], [0, 0]]),
        ({"sparsity": ([0, 1], [1, 0])}, [[0, 2], [3, 0]]),
        ({"nonneg": True}, [[1, 0], [1e-9, 2]]),
        ({"bounds": [0, 1]}, [[1, 0.5], [0, 0.999]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse")
def test_steps_keep_to_the_attributes(attributes, value):
    X, M = cp.Variable((2, 2)), cp.Parameter((2, 2), **attributes)
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - M))), [M], [X])
    seen = []
    layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach().numpy()))
    report = gradcheck(layer, tensor(value), every_entry=True)
    assert verdicts(report) == ["ok"] and len(seen) > 5
    for moved in seen:
        np.testing.assert_allclose(
            cp.Constant(M.project(moved)).value + 0 * moved, moved, atol=1e-12
        )


def test_backends_side_by_side_and_second_order():
    backends = ["pdhg", "cvxpylayers", PDHG(steps=3, gradient="unrolled")]
    x, p = cp.Variable(3), cp.Parameter(3)
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1]), [p], [x])
    report = gradcheck(layer, tensor([1.5, -0.7, 0.4]), backends=backends)
    assert [(row.backend, row.verdict) for row in report.rows] == [(str(b), "ok") for b in backends]
    report = gradcheck(layer, tensor([1.5, -0.7, 0.4]), order=2)
    assert [(row.order, row.verdict) for row in report.rows] == [(1, "ok"), (2, "ok")]


def test_a_model_around_a_layer():
    torch.manual_seed(0)
    report = gradcheck(
        torch.nn.Sequential(torch.nn.Linear(4, 3), positive_part()), torch.randn(5, 4)
    )
    assert verdicts(report) == ["ok"] * 3


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize(
    "sparse", [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, scipy.sparse.csr_array]
)
def test_sparse_input_of_a_parameter_with_a_pattern(sparse):
    x, A = cp.Variable(2), cp.Parameter((2, 2), sparsity=([0, 0, 1], [0, 1, 0]))
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1))), [A], [x])
    assert verdicts(gradcheck(layer, sparse(tensor([[1, 2], [3, 0]])))) == ["ok"]
