"""The layer under `torch.func` and `torch.compile`."""

import shutil
import warnings

import cvxpy as cp
import pytest
import torch
import torch._inductor.config
from torch.func import grad, vmap
from torch.fx.experimental.proxy_tensor import make_fx

from optlayers import PDHG, ConvexLayer, SolveError, SolveWarning, Status
from tests.support.layers import ball_layer, budget_layer, close, double, normalize, randn, shift


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.fixture(scope="module")
def budget():
    return budget_layer()


def agree(run, exact, *inputs):
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    got, want = run(*leaves), exact(*leaves)
    close(got, want)
    weights = torch.randn_like(want)
    close(*(torch.autograd.grad(x, leaves, weights) for x in (got, want)))


@pytest.mark.parametrize(
    ("p_shape", "total_shape", "in_dims"),
    [((3, 2), (), (0, None)), ((4, 2), (3,), (None, 0)), ((2, 3), (4, 3), (1, 1))],
)
def test_vmap(budget, p_shape, total_shape, in_dims):
    p, total = torch.rand(p_shape).double(), 2 + torch.rand(total_shape).double()
    agree(vmap(lambda *a: budget(*a)[0], in_dims), vmap(shift, in_dims), p, total)


def test_per_sample_gradients_of_a_shared_input_under_nested_maps(budget):
    def gradients(f):
        each = grad(lambda p, total: f(p, total).square().sum())
        return vmap(vmap(each, (None, 0)), (None, 0))(double([0.3, 0.1]), totals)

    totals = 2 + torch.rand(2, 3, 4).double()
    close(gradients(lambda *a: budget(*a)[0]), gradients(shift))


def test_a_mapped_warm_start():
    layer, p = ball_layer(backend=PDHG(steps=3)), 3 * randn(4, 3)

    def twice(p):
        return layer(p, warm_start=layer.solve(p))[0]

    close(vmap(twice)(p), twice(p))


def test_failures_under_vmap(budget):
    p, totals = double([0.3, 0.1]), double([1.0, -1.0])
    with pytest.raises(SolveError, match="INFEASIBLE, sample 1"):
        vmap(budget, (None, 0))(p, totals)
    status = vmap(lambda total: budget.solve(p, total).status)(totals)
    assert status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE]


@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
@torch._inductor.config.patch({"cpp.vec_isa_ok": False})  # its probes take many seconds
def test_one_graph_solves_differentiates_and_raises(budget, compiler):
    if compiler == "inductor" and not shutil.which("g++"):
        pytest.skip("needs a C++ compiler")
    run = torch.compile(lambda *a: budget(*a)[0], backend=compiler, fullgraph=True)
    p = double([0.3, 0.1])
    agree(run, shift, p, double([1.0, 2.0]))
    with pytest.raises(SolveError, match="INFEASIBLE, sample 1"):
        run(p.requires_grad_(), double([1.0, -1.0], grad=True))


def test_one_graph_serves_changing_batches_names_and_numbers(budget):
    def value(p):
        return budget.solve(p, total=3.0, warm_start=True).value

    run = torch.compile(value, backend="aot_eager", fullgraph=True)
    for size in (2, 3, 5):
        agree(run, lambda p: (3 - p.sum(-1)) ** 2 / 2, torch.rand(size, 2).double())


def test_one_graph_checks_attributes():
    x, floor = cp.Variable(), cp.Parameter(nonneg=True, name="floor")
    layer = ConvexLayer(cp.Problem(cp.Minimize(x), [x >= floor]), [floor], [x])
    with pytest.raises(ValueError, match="floor"):
        torch.compile(layer, backend="aot_eager", fullgraph=True)(double(-1.0))


def test_compiled_per_sample_gradients():
    layer, p = ball_layer(), 3 + randn(4, 3)
    run = vmap(grad(lambda p: layer(p)[0][0]))
    want = vmap(grad(lambda p: normalize(p)[0]))(p)
    close(torch.compile(run, backend="aot_eager", fullgraph=True)(p), want)


def test_other_tracers_record_the_solve_or_refuse(budget):
    example, total = torch.rand(3, 2).double(), double(3.0)
    p = torch.rand(3, 2).double().requires_grad_()
    close(make_fx(lambda *a: budget(*a))(example, total)(p, total)[0], shift(p, total))
    (x,) = torch.export.export(budget, (example, total)).module()(p, total)
    close(x, shift(p, total))
    with pytest.raises(RuntimeError, match="no autograd formula"):
        (x + p).sum().backward()
    with warnings.catch_warnings(action="ignore"), pytest.raises(NotImplementedError):
        torch.jit.trace(budget, (example, total))


def test_recorded_steps_name_or_relax_a_bad_sample_under_a_transform():
    backend = PDHG(gradient="unrolled", engine="torch")
    p, totals = double([0.3, 0.1]), double([1.0, -1.0])

    def slope(layer):
        return grad(lambda totals: layer(p, totals)[0][0].sum())(totals)

    with pytest.raises(SolveError, match="INFEASIBLE, sample 1"):
        slope(budget_layer(backend=backend))
    with pytest.warns(SolveWarning, match="constraints of sample 1"):
        close(slope(budget_layer(backend=backend, on_failure="relax")), double([1.0, 0.0]), 1e-4)


def test_steps_that_autograd_records_say_what_they_cannot_do():
    layer, p = ball_layer(backend=PDHG(gradient="unrolled", engine="torch")), 3 + randn(2, 3)
    agree(torch.compile(lambda p: layer(p)[0], backend="aot_eager"), normalize, p)
    close(*(torch.func.hessian(f)(p[0]) for f in (lambda p: layer(p)[0], normalize)), 1e-4)
    close(*(torch.func.jacfwd(f)(p[0]) for f in (lambda p: layer(p)[0], normalize)), 1e-4)
    with pytest.raises(NotImplementedError, match='backend="auto"'):
        vmap(layer)(p)
    torch.compiler.reset()
    with pytest.raises(torch._dynamo.exc.Unsupported, match='backend="auto"'):
        torch.compile(layer, backend="aot_eager", fullgraph=True)(p)
