"""The fused steps in CPU lanes, against autograd through the torch steps."""

import math

import numpy as np
import pytest
import torch

from optlayers import PDHG, SolveError, Status
from optlayers._conic import scaled
from optlayers._conic.constants import INVALID, STATUS
from optlayers._conic.standard_form import Pattern
from optlayers._engines.fused import engine as fused
from optlayers._engines.fused import matrices
from optlayers._engines.fused.engine import FusedEngine
from optlayers._engines.fused.trial import ALL_CONES, LINEAR_CONES, draw, run
from optlayers._engines.kernels.unrolled import launch
from optlayers._engines.pytorch import halpern
from optlayers._engines.pytorch.engine import TorchEngine
from tests.support.layers import (
    assert_agree,
    ball_layer,
    budget_layer,
    close,
    double,
    quadratic_inputs,
    quadratic_layer,
    relu_layer,
)


def unrolled(steps, **more):
    return PDHG(gradient="unrolled", steps=steps, **more)


def compare(pattern, data, steps, *arguments):
    engines = FusedEngine(pattern, unrolled(steps)), TorchEngine(pattern, unrolled(steps))
    found, wanted = (run(engine, data, *arguments) for engine in engines)
    assert_agree(found, wanted)
    return found


@pytest.mark.parametrize(
    ("cones", "batch", "shared", "quadratic", "steps"),
    [
        (ALL_CONES, 2, True, True, 1),
        (ALL_CONES, 11, False, True, 47),
        (ALL_CONES, 3, True, False, 60),
        (LINEAR_CONES, 1, True, False, 200),
        (LINEAR_CONES, 19, False, False, 90),
    ],
)
@pytest.mark.parametrize("warm", [False, True])
def test_it_is_the_map_of_the_torch_steps(cones, batch, shared, quadratic, steps, warm):
    pattern, data, start = draw(cones, batch, shared, quadratic)
    compare(pattern, data, steps, start if warm else None)


def test_an_underestimated_norm_is_corrected_and_differentiated(monkeypatch):
    monkeypatch.setattr(matrices, "LaneRunner", type(None))  # so that torch finds the norm
    for module in (matrices, halpern):
        monkeypatch.setattr(module, "estimate_norm", lambda p: 0.5 * scaled.estimate_norm(p))
    compare(*draw(LINEAR_CONES, 3, False)[:2], 65)


@pytest.mark.parametrize("shared", [False, True])
def test_dense_blocks_beside_sparse_rows(shared):
    random, n = np.random.default_rng(0), 11
    present = random.random((LINEAR_CONES.rows, n)) < 0.3
    present[3:21, 1:9] = True
    rows, columns = random.permutation(np.nonzero(present), axis=1)
    pattern, data, _ = draw(LINEAR_CONES, 3, shared, n=n)
    pattern = Pattern(n, pattern.cones, pattern.P_rows, pattern.P_columns, rows, columns)
    compare(pattern, data._replace(A=double(random.standard_normal((len(data.A), len(rows))))), 45)


def test_one_lane_and_thinned_checkpoints(monkeypatch):
    monkeypatch.setattr(fused, "WIDE_BYTES", 0)
    monkeypatch.setattr(launch, "_DENSE_TRAIL", 1)
    assert launch.plan_trail(1, 150)[0] == 3
    compare(*draw(LINEAR_CONES, 3, True)[:2], 150)


def test_checkpoints_grow_as_the_root_of_the_steps():
    few, many = (launch.plan_trail(100, steps) for steps in (10**5, 10**7))
    assert many[0] <= 10 * few[0] and many[1] <= 11 * few[1]


@pytest.mark.parametrize("make", [relu_layer, ball_layer])
def test_a_point_on_a_kink_gets_the_same_side(make):
    p = double([[0, 1, -1], [0, 0, 0]], grad=True)
    outputs = [make(backend=unrolled(7, engine=engine))(p)[0] for engine in ("auto", "torch")]
    assert_agree(*([x, *torch.autograd.grad(x.sum(), p)] for x in outputs))


def test_constant_matrices_are_scaled_once_and_a_change_in_place_is_noticed(monkeypatch):
    pattern, data, _ = draw(LINEAR_CONES, 3, True)
    engine, calls = FusedEngine(pattern, unrolled(30)), []
    monkeypatch.setattr(
        matrices, "estimate_norm", lambda p: calls.append(p) or scaled.estimate_norm(p)
    )
    with torch.inference_mode():
        engine.solve(data)
    for count in (1, 2):
        wanted = run(TorchEngine(pattern, unrolled(30)), data, None, "qb")
        assert_agree(run(engine, data, None, "qb"), wanted)
        assert len(calls) == count
        data.A.numpy()[0, 0] *= 3


@pytest.mark.parametrize(("part", "value"), [(0, math.nan), (1, math.inf), (2, math.nan)])
def test_a_sample_with_a_flaw_spares_its_neighbours(part, value):
    pattern, data, start = draw(LINEAR_CONES, 3, False)
    data[part][1, 0], start.x[2, 0] = value, math.nan
    last, info, *_ = compare(pattern, data, 25, start, "qb")
    assert info[1, STATUS] == INVALID and not last[1].any()


def test_a_failed_sample_stays_out_of_a_shared_gradient():
    weight, q, A, b = quadratic_inputs()
    A.requires_grad_()
    layer = quadratic_layer(backend=unrolled(30))
    solution = layer.solve(weight, torch.stack([q, q * math.nan]), A, b)
    assert solution.status[1] == Status.INVALID
    outputs = solution.variables[0][0], layer(weight, q, A, b)[0]
    close(*(torch.autograd.grad(x.sum(), A)[0] for x in outputs), 1e-12)


def test_residuals_are_measured_wherever_they_show():
    inputs = double([0.3, 0.1]), double([1, math.nan])
    wanted = budget_layer(backend=unrolled(5, engine="torch")).solve(*inputs)
    layer = budget_layer(backend=unrolled(5))
    with pytest.raises(SolveError) as caught:
        layer(*inputs)
    for found in (layer.solve(*inputs), caught.value.solution):
        close(found.primal_residual, wanted.primal_residual, 1e-9)


def test_higher_and_mapped_derivatives_take_the_torch_steps():
    layer = quadratic_layer(backend=unrolled(25))
    inputs = [value.requires_grad_() for value in quadratic_inputs()]
    options = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(layer, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)
    loss = layer(*inputs)[0].sum()
    assert_agree(*(torch.autograd.grad(loss, inputs, create_graph=c) for c in (True, False)))


def test_threads_give_the_same_bits(monkeypatch):
    pattern, data, _ = draw(LINEAR_CONES, 40, True)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(run(FusedEngine(pattern, unrolled(100)), data))
    assert_agree(*results, tolerance=0)
