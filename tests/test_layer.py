"""Tensors in, tensors out."""

import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

from optlayers import PDHG, ConvexLayer, Status
from tests.support.layers import budget_layer, close, double, randn, relu_layer, shift

POINT = [1.5, -0.7, 0.4]


@pytest.fixture(scope="module")
def relu():
    return relu_layer()


@pytest.fixture(scope="module")
def budget():
    return budget_layer()


@pytest.mark.parametrize(
    ("p_axes", "total_axes"),
    [((), ()), ((), (3,)), ((1,), (3,)), ((1,), ()), ((2, 1), (3,)), ((0,), ()), ((2, 1), (0,))],
)
def test_batch_axes_broadcast(budget, p_axes, total_axes):
    p = torch.rand(*p_axes, 2, dtype=torch.float64, requires_grad=True)
    total = (2 + torch.rand(total_axes, dtype=torch.float64)).requires_grad_()
    (got,), want = budget(p, total), shift(p, total)
    close(got, want)
    weights = torch.randn_like(want)
    close(*(torch.autograd.grad(x, (p, total), weights) for x in (got, want)))
    assert budget.solve(p, total).value.shape == want.shape[:-1]


def test_a_batch_that_varies_only_a_constant():
    x, offset = cp.Variable(2), cp.Parameter()
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + offset)), [offset], [x])
    solution = layer.solve(double([1.0, 2.0, 3.0]))
    close(solution.variables[0], torch.ones(3, 2, dtype=torch.float64))
    close(solution.value, double([1.0, 2.0, 3.0]))


def test_a_problem_without_parameters():
    x = cp.Variable(2)
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1]), [], [x])
    close(layer()[0], torch.ones(2))


def test_inputs_by_name(budget):
    p, total = double([0.3, 0.1]), double(1.0)
    close(budget(total=total, p=p)[0], double([0.6, 0.4]))
    close(budget(p, total=total)[0], double([0.6, 0.4]))


@pytest.mark.parametrize(
    ("inputs", "named", "error", "message"),
    [
        (([0, 0],), {}, ValueError, r"takes 2 inputs \(p, total\), but got 1; missing: total"),
        (([0, 0], 1, 2), {}, ValueError, "but got 3"),
        (([0, 0], 1), {"sum": 1}, TypeError, "no parameter named 'sum'"),
        (([0, 0],), {"p": [0, 0]}, TypeError, "'p' was given both"),
        (([0, 0, 0], 1), {}, ValueError, r"'p' has shape \(2,\), but its input has shape \(3,\)"),
        ((0.5, 1), {}, ValueError, r"'p' has shape \(2,\)"),
        (([[0, 0]] * 2, [1] * 3), {}, ValueError, r"'p' has \(2,\), 'total' has \(3,\)"),
        (([1j, 0], 1), {}, TypeError, "'p' is real"),
        (([0, 0], None), {}, TypeError, "'total' takes a tensor"),
        (([0, 0], "1"), {}, TypeError, "'total' takes a tensor"),
        (([torch.ones(()), 0], 1), {}, TypeError, "torch.stack"),
        ((torch.ones(2), torch.ones(3, device="meta")), {}, ValueError, "'p' is on cpu"),
        (([0, 0], 1), {"warm_start": torch.ones(2)}, TypeError, "warm_start must be"),
    ],
)
def test_a_bad_call_names_its_fault(budget, inputs, named, error, message):
    with pytest.raises(error, match=message):
        budget(*inputs, **named)


def test_an_unknown_policy_is_refused():
    with pytest.raises(ValueError, match="on_failure must be 'raise', 'mask' or 'relax'"):
        relu_layer(on_failure="ignore")


@pytest.mark.parametrize(
    ("p", "total", "dtype"),
    [
        (torch.tensor([1.0, 2.0]), 5.0, torch.float32),
        (torch.tensor([1.0, 2.0]), double(5.0), torch.float64),
        (torch.tensor([1.0, 2.0]).half(), 5, torch.float16),
        (torch.tensor([1.0, 2.0]).bfloat16(), torch.tensor(5), torch.bfloat16),
        (torch.tensor([1, 2]), 5, torch.float32),
        (np.array([2.0, 1.0])[::-1], 5, torch.float64),
        (double([1.0, 9.0, 2.0])[::2], np.int64(5), torch.float64),
        (double([1.0, 2.0]).to_sparse(), 5, torch.float64),
        ([1.0, 2.0], 5.0, torch.float32),
    ],
)
def test_outputs_have_the_promoted_dtype(budget, p, total, dtype):
    close(budget(p, total)[0], torch.tensor([2, 3], dtype=dtype))


@pytest.mark.parametrize("backend", ["auto", PDHG(steps=3, gradient="unrolled")], ids=str)
@pytest.mark.parametrize(("size", "device"), [(0, "cpu"), (2, "meta")])
def test_inputs_without_values_still_give_shapes(backend, size, device):
    layer, p = relu_layer(backend=backend), torch.ones(size, 3, device=device, requires_grad=True)
    (x,) = layer(p)
    x.sum().backward()
    assert (x.shape, x.device, p.grad.shape) == (p.shape, p.device, p.shape)
    close(layer(double(POINT), warm_start=True), layer(double(POINT)))


def test_a_sparse_input_stays_sparse():
    n, x = 20_000, cp.Variable(20_000)
    places = np.stack([np.arange(n)] * 2)
    A = cp.Parameter((n, n), sparsity=tuple(places))
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == 1]), [A], [x])
    entries = (1 + torch.rand(n, dtype=torch.float64)).requires_grad_()
    (got,) = layer(torch.sparse_coo_tensor(places, entries, check_invariants=True))
    close(torch.autograd.grad(got.sum(), entries)[0], -1 / entries**2)
    close(layer(scipy.sparse.diags_array(entries.detach().numpy()))[0], 1 / entries)


def test_complex_outputs_follow_the_precision():
    z, c = cp.Variable(2, complex=True), cp.Parameter(2, complex=True)
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(z - 1j * c))), [c], [z])
    for given in (torch.tensor([1 + 2j, 3]), double([1.0, 2.0])):
        solution = layer.solve(given)
        close(solution.variables[0], 1j * given)
        assert solution.value.dtype == given.real.dtype


def test_a_python_number_keeps_its_digits(budget):
    assert budget(double([0.0, 0.0]), 2**24 + 1.0)[0].sum().round() == 2**24 + 1


def test_casting_a_model_does_not_round_the_problem():
    x, p = cp.Variable(), cp.Parameter()
    layer = ConvexLayer(cp.Problem(cp.Minimize((x - p) ** 2), [x >= 1 / 3]), [p], [x])
    close(layer.half().to(torch.bfloat16)(double(0.0))[0], double(1 / 3), 1e-7)


@pytest.mark.parametrize(
    "backend", ["auto", "unrolled", PDHG(precision="float32", tolerance=1e-5)], ids=str
)
def test_modes_of_torch_leave_the_layer_trainable(backend):
    with torch.inference_mode():
        layer = relu_layer(backend=backend)
        close(layer(torch.tensor(POINT))[0], torch.tensor(POINT).relu(), 1e-4)
    p = torch.tensor(POINT, requires_grad=True)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        (x,) = layer(p, warm_start=True)
        x.sum().backward()
    close(x, p.relu(), 1e-4)
    close(p.grad, torch.tensor([1.0, 0, 1]), 1e-3)
    with torch.no_grad():
        assert not layer(p)[0].requires_grad


def test_an_output_may_be_changed_in_place(relu):
    p = double([POINT], grad=True)
    relu(p)[0].mul_(2).sum().backward()
    close(p.grad, double([[2.0, 0, 2]]))


def test_several_calls_and_several_backward_passes(relu):
    p = double(POINT, grad=True)
    total = relu(p)[0].sum() + relu(-3 * p)[0].sum()
    total.backward(retain_graph=True)
    total.backward()
    close(p.grad, double([2.0, -6, 2]))


def test_a_call_leaves_no_graph_behind(relu):
    gc.collect()
    gc.disable()  # a reference cycle would hold the graph until the collector came by
    try:
        p = randn(2, 3, grad=True)
        alive = weakref.ref(p)
        relu(p, warm_start=True)
        del p
        assert alive() is None
    finally:
        gc.enable()


def test_solve_gives_the_evidence():
    x, c = cp.Variable(2), cp.Parameter(2)
    layer = ConvexLayer(cp.Problem(cp.Maximize(c @ x + 5), [cp.norm(x) <= 1]), [c], [x])
    solution = layer.solve(double([[3.0, 4.0], [0.0, -2.0]]))
    close(solution.value, double([10.0, 7.0]))
    close(solution.dual_bound, double([10.0, 7.0]))
    assert solution.status.tolist() == [Status.OPTIMAL] * 2
    assert solution.iterations.dtype == torch.int64
    for residual in (solution.primal_residual, solution.dual_residual, solution.gap):
        assert residual.shape == (2,)
        assert (residual <= layer.settings.tolerance).all()


@pytest.mark.parametrize("given", [False, True])
def test_a_warm_start_goes_on_from_a_solution(given):
    layer, p = relu_layer(backend=PDHG(steps=3)), randn(2, 4, 3)
    cold = solution = layer.solve(p)
    for _ in range(40):
        solution = layer.solve(p, warm_start=solution if given else True)
    assert (cold.variables[0] - p.relu()).abs().max() > 1e-2
    close(solution.variables[0], p.relu(), 1e-4)


def test_a_warm_start_of_another_shape_is_harmless(relu, budget):
    starts = [relu.solve(randn(5, 3)), relu.solve(randn(3)), budget.solve([0.3, 0.1], 1.0), True]
    for size, start in enumerate(starts, 1):
        p = randn(size, 3)
        close(relu(p, warm_start=start)[0], p.relu())


def test_threads_share_a_layer(relu):
    def work(p):
        for _ in range(10):
            (x,) = relu(p, warm_start=True)
            close(x, p.relu())
            close(torch.autograd.grad(x.sum(), p)[0], (p > 0).double())

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(work, [randn(size, 3, grad=True) for size in (2, 2, 3)]))
    finally:
        sys.setswitchinterval(interval)


def test_repr_shows_sizes_cones_and_backend(budget):
    for words in ("p: (2,), total: ()", "zero=", "nonnegative=2", "PDHG(fallback=True)"):
        assert words in repr(budget)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("backend", ["auto", "pdhg", "unrolled"])
def test_cuda(backend):
    layer = budget_layer(backend=backend)
    layer([0.3, 0.1], 1.0)  # a warm start from another device
    p = torch.rand(4, 2, device="cuda", requires_grad=True)
    (got,), want = layer(p, 3.0, warm_start=True), shift(p, 3.0)
    close(got, want, 1e-5)
    close(*(torch.autograd.grad(x[:, 0].sum(), p) for x in (got, want)), 1e-4)
    assert layer.solve(p, -1.0).status.tolist() == [Status.INFEASIBLE] * 4
