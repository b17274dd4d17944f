"""The direct route gives what the general one gives: values, derivatives, errors and warnings."""

import copy
import gc
import warnings
import weakref

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from optlayers import ConvexLayer, SolveError
from optlayers._call import routes
from optlayers._call.inputs import bind
from optlayers._engines.kernels import entries
from optlayers._engines.kernels.call import Call
from tests.support.layers import randn

BATCH = 3


def general(layer, *inputs):
    pipeline = layer._pipeline
    batch = bind(pipeline.program.parameters, inputs, {})
    return pipeline.results.variables(batch, pipeline.solve_eagerly(batch, False, report=True))


def is_direct(output):
    return type(output.grad_fn).__name__ == "_NodeBackward"


def dense_qp():
    x, L, q = cp.Variable(5), cp.Parameter((5, 5)), cp.Parameter(5)
    G, h = cp.Parameter((4, 5)), cp.Parameter(4, nonneg=True)
    limit = G @ x <= h
    objective = cp.sum_squares(L.T @ x) + cp.sum_squares(x) + 3 * q @ x
    return cp.Problem(cp.Minimize(objective), [limit]), [L, q, G, h], [x, limit.dual_variables[0]]


def quadratic_form():
    x, Q, q = cp.Variable(4, nonneg=True), cp.Parameter((4, 4), PSD=True), cp.Parameter(4)
    return cp.Problem(cp.Minimize(cp.quad_form(x, Q) + q @ x), [cp.sum(x) == 1]), [Q, q], [x]


def symmetric_inputs():
    x, S = cp.Variable(3), cp.Parameter((3, 3), symmetric=True)
    N, whole = cp.Parameter((3, 3), NSD=True), cp.Parameter(integer=True)
    objective = cp.quad_form(x, N) - cp.sum_squares(S @ x - whole) - cp.sum_squares(x - S[0])
    return cp.Problem(cp.Maximize(objective)), [S, N, whole], [x]


def functions_of_parameters():
    x, a, b, t = cp.Variable(4), cp.Parameter(4), cp.Parameter(4), cp.Parameter(pos=True)
    objective = cp.sum_squares(x - cp.multiply(a, b)) + cp.norm1(x - a) / (3 + t) + cp.exp(b) @ x
    return cp.Problem(cp.Minimize(objective)), [a, b, t], [x]


def mixed_entries():
    """Entries of several terms, constants among them, and strides of every sign."""
    x, p, M = cp.Variable(4), cp.Parameter(9), cp.Parameter((3, 4))
    mixing = np.random.default_rng(0).standard_normal((4, 9))
    rows = (M + 2 * M[::-1] + np.arange(12).reshape(3, 4)) @ x == p[::3] - p[8:5:-1] + 1
    return cp.Problem(cp.Minimize(cp.sum_squares(x - mixing @ p)), [rows]), [p, M], [x]


def cones():
    x, z, weight = cp.Variable(3), cp.Parameter(3), cp.Parameter(3, nonneg=True, bounds=[0.1, 9])
    objective = cp.sum_squares(x - z) - weight @ cp.log(x)
    return cp.Problem(cp.Minimize(objective), [cp.norm(x) <= 0.9]), [z, weight], [x]


def matrix_variable():
    X, C = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3))
    cone = X >> 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cone])
    return problem, [C], [X, cone.dual_variables[0]]


def bounded_by_inputs():
    z, top, idle = cp.Parameter(4), cp.Parameter(4, nonneg=True), cp.Parameter(2)
    x, t = cp.Variable(4, bounds=[-0.1, top]), cp.Variable()
    objective = cp.sum_squares(x - z) + cp.square(t - cp.sum(x)) + cp.sum(idle)
    return cp.Problem(cp.Minimize(objective)), [z, top, idle], [x, t]


def seventy_inputs():
    x, u = cp.Variable((36, 2)), cp.Variable(35)
    A, c = ([cp.Parameter(shape) for _ in range(35)] for shape in ((2, 2), 2))
    steps = [x[t + 1] == 0.3 * A[t] @ x[t] + u[t] + c[t] for t in range(35)]
    objective = cp.sum_squares(x) + cp.sum_squares(u)
    return cp.Problem(cp.Minimize(objective), [*steps, cp.abs(u) <= 0.5]), A + c, [u]


BUILDERS = [
    dense_qp,
    quadratic_form,
    symmetric_inputs,
    functions_of_parameters,
    mixed_entries,
    cones,
    matrix_variable,
    bounded_by_inputs,
    seventy_inputs,
]


def draw(parameter, *axes):
    value = randn(*axes, 1, *parameter.shape).squeeze(len(axes))
    if sign := parameter.attributes["PSD"] - parameter.attributes["NSD"]:
        return sign * (value @ value.mT + torch.eye(parameter.shape[0]))
    if parameter.attributes["symmetric"]:
        return value + value.mT
    if parameter.attributes["integer"]:
        return value.round()
    return 0.2 + value.abs() if parameter.is_nonneg() or parameter.bounds else value


def build(builder, **options):
    problem, parameters, variables = builder()
    return ConvexLayer(problem, parameters, variables, **options), parameters


def batch_for(parameters):
    return [draw(parameter, BATCH).requires_grad_() for parameter in parameters]


def loss(outputs):
    return sum(
        (out * torch.arange(1, out.numel() + 1).reshape(out.shape).sin() + out**2).sum()
        for out in outputs
    )


def derivatives(outputs, inputs, **options):
    wanted = [value for value in inputs if torch.is_tensor(value) and value.requires_grad]
    return torch.autograd.grad(loss(outputs), wanted, allow_unused=True, **options)


def assert_same(got, want, tolerance=1e-8):
    torch.testing.assert_close(got, want, rtol=tolerance, atol=tolerance, equal_nan=True)


# The batch axes of each input, in turn.
SHAPES = [
    [()],
    [(1,)],
    [(BATCH,)],
    [(BATCH,), ()],
    [(BATCH,), (1,)],
    [(2, BATCH), (BATCH,), (2, 1)],
]


@pytest.mark.parametrize("small", [routes.SMALL, 0], ids=["kept frames", "new frames"])
@pytest.mark.parametrize("builder", BUILDERS)
def test_values_and_gradients(builder, small, monkeypatch):
    monkeypatch.setattr(routes, "SMALL", small)
    layer, parameters = build(builder)
    for axes in 2 * SHAPES if small else SHAPES[2:4]:  # the second time, the route is remembered
        inputs = [draw(p, *axes[i % len(axes)]).requires_grad_() for i, p in enumerate(parameters)]
        got, want = layer(*inputs), general(layer, *inputs)
        assert all(map(is_direct, got))
        assert_same(got, want)
        assert_same(derivatives(got, inputs), derivatives(want, inputs))
        with torch.inference_mode():
            assert_same(layer(*inputs), want)


@pytest.mark.parametrize("builder", BUILDERS[:-1])
def test_single_precision_and_inputs_without_gradients(builder):
    layer, parameters = build(builder)
    for frozen in range(-1, len(parameters) if len(parameters) > 1 else 0):
        inputs = [
            draw(p, BATCH).float().requires_grad_(i != frozen) for i, p in enumerate(parameters)
        ]
        got, want = layer(*inputs), general(layer, *inputs)
        assert_same(got, want, 1e-6)
        assert_same(derivatives(got, inputs), derivatives(want, inputs), 1e-5)


@pytest.mark.parametrize("builder", BUILDERS[:-1])
def test_second_and_batched_derivatives(builder):
    layer, parameters = build(builder)
    inputs = [draw(p, *[BATCH][: 1 - i % 2]).requires_grad_() for i, p in enumerate(parameters)]

    def higher(outputs):
        first = [g for g in derivatives(outputs, inputs, create_graph=True) if g is not None]
        second = derivatives([*first, *outputs], inputs, retain_graph=True)
        rows = torch.arange(2.0 * outputs[0].numel()).double().cos().view(2, *outputs[0].shape)
        options = {"retain_graph": True, "is_grads_batched": True}
        batched = torch.autograd.grad(outputs[0], inputs[0], rows, **options)
        mapped = torch.vmap(lambda row: torch.autograd.grad(outputs[0], inputs[0], row))(rows)
        return first, second, batched, mapped

    assert_same(higher(layer(*inputs)), higher(general(layer, *inputs)), 1e-6)


def test_inputs_of_every_kind():
    layer, parameters = build(dense_qp)
    L, q, G, h = batch_for(parameters)
    negated = torch.complex(q, q).conj().imag  # its memory holds the other sign
    for inputs in (
        (L.mT, negated, G[0].expand_as(G), h),
        (L.detach().numpy(), q, G.half(), [1, 2, 3, 4]),
        (torch.nn.Parameter(L.float()), q, G, torch.tensor([1, 2, 3, 2**40 + 1])),
        (L, G[:, 0], G, h),
        (L.half(), q.half(), G.half(), h.half()),
    ):
        for _ in range(2):
            got, want = layer(*inputs), general(layer, *inputs)
            assert is_direct(got[0]) or got[0].dtype == torch.float16  # which is cast afterwards
            assert_same(got, want)
            assert_same(*(derivatives(o, inputs, retain_graph=True) for o in (got, want)), 1e-6)


def outcome(function, layer, inputs):
    """What a call gives or raises, and what it warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outputs = function(layer, *inputs)
            numbers, error = (outputs, derivatives(outputs, inputs)), None
        except (ValueError, SolveError) as raised:
            numbers, error = None, repr(raised)
    return numbers, error, [(warning.category, str(warning.message)) for warning in caught]


def spoil(inputs, which, value):
    inputs = [tensor.detach().clone() for tensor in inputs]
    inputs[which][1].view(-1)[0] = value
    return [tensor.requires_grad_() for tensor in inputs]


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
@pytest.mark.parametrize(
    "builder", [dense_qp, quadratic_form, symmetric_inputs, cones, bounded_by_inputs]
)
def test_bad_values_end_alike(builder, on_failure):
    layer, parameters = build(builder, on_failure=on_failure)
    good, complaints = batch_for(parameters), 0
    for which in range(len(parameters)):
        for value in (float("nan"), float("inf"), -50.0, -1e-12, 50.0):
            inputs = spoil(good, which, value)
            got, want = (outcome(f, layer, inputs) for f in (ConvexLayer.__call__, general))
            assert got[1:] == want[1:]
            assert_same(got[0], want[0], 1e-6)
            complaints += any(got[1:])
    assert complaints > len(parameters)


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
def test_a_failed_sample_ends_alike_and_is_solved_once(on_failure, monkeypatch):
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, cp.sum(x) == total])
    layer = ConvexLayer(problem, [total], [x], on_failure=on_failure)
    inputs = [torch.tensor([1.0, -1.0, 2.0], requires_grad=True)]
    prepare, jobs = Call._prepare, []

    def counted(*arguments):
        work, run = prepare(*arguments)
        return work, lambda: jobs.append(arguments[1].kernel) or run()

    monkeypatch.setattr(Call, "_prepare", counted)
    want, attempts = outcome(general, layer, inputs), jobs.count(entries.solve)
    got = outcome(ConvexLayer.__call__, layer, inputs)
    assert any(got[1:]) and got[1:] == want[1:] and jobs.count(entries.solve) == 2 * attempts > 0
    assert_same(got[0], want[0])


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
def test_matrices_at_the_edge_of_their_attributes_end_alike(units):
    layer, _ = build(quadratic_form)
    root, cost, routes_taken = randn(4, 3), units * randn(4), set()
    null = torch.linalg.svd(root).U[:, 3]
    for flaw in (-null.outer(null), torch.ones(4, 4).triu(1).double()):
        for size in (0, 1e-8, 1e-6, 1e-5, 3e-5, 1e-4, 1e-3, 1):
            inputs = [(units * (root @ root.T + size * flaw)).requires_grad_(), cost]
            got, want = (outcome(f, layer, inputs) for f in (ConvexLayer.__call__, general))
            assert got[1:] == want[1:]
            if got[0]:
                assert_same(got[0][0], want[0][0])
            routes_taken.add(got[0] and is_direct(got[0][0][0]))
    assert routes_taken == {True, False, None}


def test_inputs_and_outputs_may_be_overwritten_before_the_backward_pass():
    layer, parameters = build(dense_qp)
    leaves = batch_for(parameters)
    want = derivatives([2 * output for output in general(layer, *leaves)], leaves)
    inputs = [leaf.clone() for leaf in leaves]
    outputs = [output.mul_(2) for output in layer(*inputs)]
    for tensor in inputs:
        tensor.zero_()
    assert_same(derivatives(outputs, leaves), want)


def test_checkpoints_and_an_unused_output():
    layer, parameters = build(dense_qp)
    inputs = batch_for(parameters)
    got = checkpoint(layer, *inputs, use_reentrant=False)
    assert_same(derivatives(got[1:], inputs), derivatives(general(layer, *inputs)[1:], inputs))


def test_compiled_autograd():
    layer, parameters = build(dense_qp)
    inputs = batch_for(parameters)
    want, total = derivatives(general(layer, *inputs), inputs), loss(layer(*inputs))
    with torch._dynamo.config.patch(compiled_autograd=True):
        torch.compile(lambda: total.backward(), backend="eager")()
    assert_same([value.grad for value in inputs], want)


def test_a_call_keeps_no_input_alive():
    layer, parameters = build(dense_qp)
    inputs = [draw(parameter, BATCH) for parameter in parameters]
    outputs = layer(inputs[0].requires_grad_(), *inputs[1:])
    watched = weakref.ref(inputs.pop())
    gc.collect()
    assert is_direct(outputs[0]) and watched() is None


def test_a_warm_start_passes_between_the_routes():
    layer, parameters = build(cones)
    inputs, twin = batch_for(parameters), copy.deepcopy(layer)
    layer(*inputs)
    assert (
        layer.solve(*inputs, warm_start=True).iterations.max()
        < twin.solve(*inputs).iterations.min()
    )


def test_few_signatures_are_remembered(monkeypatch):
    monkeypatch.setattr(routes, "REMEMBERED", 2)
    layer, parameters = build(matrix_variable)
    for size in range(1, 5):
        layer(draw(parameters[0], size))
    assert len(layer._pipeline.routes._known) == 2
