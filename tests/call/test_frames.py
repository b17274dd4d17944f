"""A small call's arrays serve the next call, and nothing of one call shows in another."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest
import torch

from optlayers import ConvexLayer, SolveError
from optlayers._engines.backend import Backend
from optlayers.compat import CvxpyLayer
from optlayers.compat.qpth import QPFunction
from tests.support.layers import randn


def clipping(kind=ConvexLayer):
    """x = clamp(z, 0, top), which has no solution for a negative top."""
    x, z, top = cp.Variable(4), cp.Parameter(4, name="z"), cp.Parameter(name="top")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - z)), [x >= 0, x <= top])
    return kind(problem, [z, top], [x])


def draw(*axes, dtype=torch.float64):
    z, top = randn(*axes, 4), 0.5 + randn(1).abs()[0]
    return [value.to(dtype).requires_grad_() for value in (z, top)]


def clipped(z, top):
    return z.clamp(torch.zeros_like(top), top)


def assert_right(x, inputs):
    wanted = [value for value in inputs if value.requires_grad]
    want = clipped(*inputs).to(x.dtype)
    torch.testing.assert_close(x, want)
    got, want = (torch.autograd.grad(v.exp().sum(), wanted) for v in (x, want))
    torch.testing.assert_close(got, want)


@pytest.fixture
def only_bound(monkeypatch):
    """Leaves a call no way to an answer but the kernels that were bound beforehand."""
    for name in ("solve", "solve_arrays", "solve_kkt", "solve_kkt_arrays"):
        monkeypatch.delattr(Backend, name)


@pytest.mark.parametrize("kind", [ConvexLayer, CvxpyLayer])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_calls_that_users_make_take_the_bound_kernels(kind, dtype, only_bound):
    layer = clipping(kind)
    for axes in 2 * [(), (1,), (5,)]:
        for frozen in (None, 0, 1):
            inputs = [v.requires_grad_(i != frozen) for i, v in enumerate(draw(*axes, dtype=dtype))]
            (x,) = layer(*inputs, warm_start=frozen == 1)
            assert x.dtype == (dtype if kind is ConvexLayer else torch.float64)
            assert_right(x, inputs)
        with torch.no_grad():
            torch.testing.assert_close(layer(*inputs)[0].to(dtype), clipped(*inputs))


def test_so_do_named_inputs_numbers_and_qpths_function(only_bound):
    z, top = inputs = draw(3)
    assert_right(clipping()(top=top, z=z)[0], inputs)
    assert_right(clipping()(z, top.item())[0], [z, top.detach()])
    eye, none = torch.eye(4).double(), torch.empty(0)
    h = torch.cat([torch.zeros(4), top.detach().expand(4)])
    assert_right(QPFunction()(eye, -z, torch.cat([-eye, eye]), h, none, none), [z, top.detach()])


def test_a_later_call_leaves_an_earlier_one_whole():
    layer, calls = clipping(), [draw(3) for _ in range(4)]
    outputs = [layer(*inputs)[0] for inputs in calls]
    gradients = [torch.autograd.grad(x.sum(), i[0])[0] for x, i in zip(outputs, calls, strict=True)]
    for x, gradient, (z, top) in zip(outputs, gradients, calls, strict=True):
        torch.testing.assert_close(x, clipped(z, top))
        torch.testing.assert_close(gradient, ((z > 0) & (z < top)).double())


def test_no_answer_depends_on_an_earlier_call_by_one_bit():
    layer, inputs = clipping(), draw(3)

    def results():
        (x,) = layer(*inputs)
        return x, *torch.autograd.grad(x.exp().sum(), inputs)

    first = results()
    (x,) = layer(*draw(3), warm_start=True)
    x.backward(torch.full_like(x, torch.nan))
    for top in (-1.0, torch.nan):
        with pytest.raises(SolveError):
            layer(inputs[0], torch.tensor(top).double())
    assert all(map(torch.equal, results(), first))


def test_a_tiny_problem_needs_no_other_code_for_another_batch_size():
    layer, (z, top) = clipping(), draw(20)
    (together,) = layer(z, top)
    assert all(torch.equal(layer(z[:size], top)[0], together[:size]) for size in (1, 2, 3))
    solver = layer._pipeline.backend.engine(True)._solver
    assert len(solver.plans.choose(1)._compiled) == 1


def test_threads_share_a_layer():
    layer, calls = clipping(), [draw(2) for _ in range(100)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda inputs: assert_right(layer(*inputs)[0], inputs), calls))


def test_cotangents_of_every_kind():
    layer, (z, top) = clipping(), draw(3)
    (x,), g, free = layer(z, top), randn(3, 4), (z > 0) & (z < top)
    negated, without_memory = g._neg_view(), torch._efficientzerotensor(3, 4, dtype=g.dtype)
    for cotangent in (g.T.contiguous().T, g[0].expand(3, 4), g.float(), negated, without_memory):
        (got,) = torch.autograd.grad(x, z, cotangent, retain_graph=True)
        torch.testing.assert_close(got + 0 * g, g * 0 + cotangent * free)


def test_an_input_that_has_outlived_a_transform():
    layer, (z, top), leaked = clipping(), draw(3), []
    layer(z, top)
    torch.func.grad(lambda value: leaked.append(2 * value) or value.sum())(z.detach())
    torch.testing.assert_close(layer(leaked[0], top)[0], clipped(2 * z, top))


def test_a_layer_is_freed_without_the_garbage_collector():
    layer = clipping()
    layer(*draw(3))[0].sum().backward()
    (route,) = map(weakref.ref, layer._pipeline.routes._known.values())
    gc.disable()
    try:
        del layer
        assert route() is None
    finally:
        gc.enable()
