"""A compiled program as a whole: what it shares, what it costs, and where it runs."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from optlayers._canon import Program
from tests.canon.reference import agree, randn, solve


def regression():
    x, A, b, gain = cp.Variable(3), cp.Parameter((4, 3)), cp.Parameter(4), cp.Parameter(pos=True)
    cost = cp.sum_squares(A @ x - b) + cp.sqrt(gain) * cp.norm1(x - gain * b[:3])
    arrays = [randn(0, 1, 4, 3), randn(1, 5, 4), np.array([2.0])]
    return (cp.Problem(cp.Minimize(cost), [x >= 0]), [A, b, gain], [x]), list(
        map(torch.tensor, arrays)
    )


def test_shared_parameters_give_shared_data():
    definition, values = regression()
    program = Program(*definition)
    data = program.cone_data(values)
    assert [len(part) for part in data] == [1, 1, 1, 5]
    alone = program.cone_data([values[0], values[1][3:4], values[2]])
    torch.testing.assert_close(data.b[3], alone.b[0])


def test_no_constraints_no_objective_no_parameters_and_empty_arrays():
    x, p, nothing = cp.Variable(2), cp.Parameter(2), cp.Variable(0)
    point = {p: np.array([1.0, -2.0])}
    assert agree(cp.Problem(cp.Maximize(3 - cp.sum_squares(x - p))), point, [x]).pattern.m == 0
    agree(cp.Problem(cp.Minimize(0), [x == p]), point, [x])
    agree(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1]), {}, [x])
    cost = cp.sum_squares(cp.hstack([x, nothing]) - 1) + cp.sum_squares(nothing)
    program = Program(cp.Problem(cp.Minimize(cost), [nothing >= 0]), [], [x, nothing])
    assert [output.round(6).tolist() for output in solve(program, [])[0]] == [[1, 1], []]


def test_outputs_share_no_memory_with_the_point():
    x = cp.Variable((2, 2))
    program = Program(cp.Problem(cp.Minimize(cp.sum_squares(x))), [], [x])
    point = torch.ones(3, 4, dtype=torch.float64)
    program.variables(point, point[:, :0])[0].zero_()
    assert point.all()


def test_building_leaves_the_problem_as_it_was():
    (problem, parameters, variables), _ = regression()
    before = str(problem)
    Program(problem, parameters, variables)
    assert str(problem) == before
    assert all(leaf.value is None for leaf in parameters + variables)


def test_values_left_by_cvxpy_play_no_part():
    x, p = cp.Variable(3, value=np.ones(3)), cp.Parameter(3, value=np.zeros(3))
    program = Program(cp.Problem(cp.Minimize(cp.sum_largest(x, 1.5)), [x == p]), [p], [x])
    assert solve(program, [[1, 2, 4]])[1] == pytest.approx(5)


def test_problem_from_another_process(monkeypatch):
    definition, values = regression()
    arrays = [value[0] for value in values]
    expected = solve(Program(*definition), arrays)[1]
    monkeypatch.setattr(ID_COUNTER, "count", definition[2][0].id)
    assert solve(Program(*pickle.loads(pickle.dumps(definition))), arrays)[1] == expected


def test_constants_outlive_inference_mode_and_transforms_on_another_device():
    definition, values = regression()
    with torch.inference_mode():
        program = Program(*definition)
    on_meta = [value.to("meta") for value in values]
    torch.func.grad(lambda b: program.cone_data([on_meta[0], b, on_meta[2]]).b.sum())(on_meta[1])
    with torch.inference_mode():
        program.cone_data(on_meta)
    for inputs in (values, on_meta):
        leaves = [value.requires_grad_() for value in inputs]
        sum(part.sum() for part in program.cone_data(leaves)).backward()
        assert all(leaf.grad.device == leaf.device for leaf in leaves)


def test_cone_data_can_be_traced():
    definition, (A, b, gain) = regression()
    program = Program(*definition)

    def right_side(b):
        return program.cone_data([A, b, gain]).b

    compiled = torch.compile(right_side, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(b), right_side(b))
    torch.testing.assert_close(torch.vmap(right_side)(b[:, None])[:, 0], right_side(b))
    assert torch.autograd.gradcheck(right_side, b.requires_grad_(), check_forward_ad=True)


@pytest.mark.parametrize(
    "apply",
    [
        lambda A, gain, x: A @ x,
        lambda A, gain, x: (gain * A.T / 2) @ x,
        lambda A, gain, x: cp.abs(A) @ (A @ x),
        lambda A, gain, x: (A @ cp.diag(cp.diag(A))) @ x,
    ],
)
def test_sparse_parameter_costs_what_its_nonzeros_do(apply):
    n = 20_000
    band = sp.coo_array(sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(n, n)))
    x, A, gain = cp.Variable(n), cp.Parameter((n, n), sparsity=band.coords), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(gain * cp.sum_squares(x)), [apply(A, gain, x) == 1])
    tracemalloc.start()
    program = Program(problem, [A, gain], [x])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # dense, the matrix alone has 3,200 MB
    ones = torch.ones(1, band.nnz, dtype=torch.float64)
    entries = program.cone_data([ones, ones[:, 0]]).A
    assert entries.all()
    assert entries.numel() <= 5 * n
