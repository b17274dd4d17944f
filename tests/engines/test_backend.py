"""What surrounds an engine: seen through one that misbehaves on request."""

import math
import time

import cvxpy as cp
import pytest
import torch

from optlayers import PDHG, ConvexLayer, GradientWarning, Status
from optlayers._conic.constants import STATUS, UNCONVERGED
from optlayers._engines import backend, pieces
from optlayers._engines.base import Sensitivity
from optlayers._engines.pytorch.engine import TorchEngine
from optlayers._engines.repair import Repair
from optlayers._support import memory
from tests.support.layers import (
    ball_layer,
    close,
    normalize,
    quadratic,
    quadratic_inputs,
    quadratic_layer,
    randn,
    relu_layer,
)


@pytest.fixture
def Engine(monkeypatch):
    class Watched(TorchEngine):
        is_strict = True  # so that the backend asks no second engine to test its answers

        def solve(self, data, start=None):
            Watched.calls.append((data.batch, start is not None))
            return super().solve(data, start)

    Watched.calls = []
    monkeypatch.setattr(backend, "choose_engine", lambda *a, on_cpu: Watched(*a))
    return Watched


def test_a_failed_warm_start_is_retried_cold(Engine):
    solve = Engine.solve

    def stumble(self, data, start=None):
        result = solve(self, data, start)
        if start is not None:
            result.info[1, STATUS], result.x[1] = UNCONVERGED, math.nan
        return result

    Engine.solve = stumble
    layer, p = relu_layer(backend="pdhg"), randn(3, 3)
    layer(randn(3, 3))
    close(layer(p, warm_start=True)[0], p.relu())
    assert Engine.calls == [(3, False), (3, True), (1, False)]


def test_auto_gives_what_is_left_to_clarabel():
    p = (3 + randn(2, 3)).requires_grad_()
    (x,) = ball_layer(backend=PDHG(max_iterations=1, engine="torch", fallback=True))(p)
    close(x, normalize(p))
    close(*(torch.autograd.grad(y[:, 0].sum(), p) for y in (x, normalize(p))))


def test_a_large_batch_is_solved_in_pieces(Engine, monkeypatch):
    Engine.bytes_needed = lambda self, samples: samples * 10**8
    monkeypatch.setattr(memory, "available", lambda device: 7 * 10**8)
    weight, _, A, _ = quadratic_inputs()
    inputs = [tensor.requires_grad_() for tensor in (weight, randn(8, 3), A, randn(8, 2))]
    got, want = quadratic_layer()(*inputs), torch.vmap(quadratic, (None, 0, None, 0))(*inputs)
    close(got, want)
    close(*(torch.autograd.grad(x.sin().sum() + y.sum(), inputs) for x, y in (got, want)))
    assert Engine.calls == [(2, False)] * 4


def test_no_piece_starts_after_the_time_limit(Engine, monkeypatch):
    Engine.bytes_needed = lambda self, samples: samples * 10**8
    monkeypatch.setattr(memory, "available", lambda device: 5 * 10**8)
    now = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: now() + 600 * len(Engine.calls))
    layer = relu_layer(backend=PDHG(time_limit=1000, fallback=True))
    assert layer.solve(randn(8, 3)).status.tolist() == [Status.OPTIMAL] * 4 + [UNCONVERGED] * 4


@pytest.mark.parametrize("mode", ["backward", "jacrev", "jacfwd"])
def test_a_poorly_solved_system_is_named_and_stays_finite(Engine, mode, monkeypatch):
    def fail_where_marked(self, data, point, gx, gy):
        u, w, error = TorchEngine.solve_kkt(self, data, point, gx, gy)
        bad = (point.x[:, :, None] - marked).abs().amin((1, 2)) < 1e-6
        return Sensitivity(
            u.masked_fill(bad[:, None], math.nan), w, error.masked_fill(bad, math.nan)
        )

    Engine.solve_kkt, marked = fail_where_marked, 77.0
    monkeypatch.setattr(
        Repair,
        "gradients",
        lambda self, *system, rounding: Engine(layer._program.pattern, PDHG()).solve_kkt(
            *system[:2], *system[2]
        ),
    )
    layer, p = relu_layer(), randn(2, 2, 3)
    p[1, 0] = marked
    with pytest.warns(GradientWarning, match=r"of sample \(1, 0\) may be wrong") as seen:
        if mode == "backward":
            (result,) = torch.autograd.grad(layer(p.requires_grad_())[0].sum(), p)
        else:
            result = getattr(torch.func, mode)(lambda p: layer(p)[0])(p)
    assert seen.pop(GradientWarning).message.samples == [2]
    assert result.isfinite().all()


def test_an_overflow_upstream_passes_through_its_own_sample_without_a_warning():
    p, cotangent = (1 + randn(2, 3).abs()).requires_grad_(), randn(2, 3)
    cotangent[0, 0] = math.inf
    relu_layer()(p)[0].backward(cotangent)
    assert not p.grad[0].isfinite().all()
    close(p.grad[1], cotangent[1])


@pytest.mark.parametrize("retried", [False, True])
def test_an_unrolled_warning_names_its_sample_as_in_the_whole_batch(Engine, monkeypatch, retried):
    solve = Engine.solve

    def stumble(self, data, start=None):
        result = solve(self, data, start)
        if start is not None:
            result.info[1, STATUS] = UNCONVERGED
        return result

    Engine.solve, Engine.bytes_needed = stumble, lambda self, samples: samples * 10**8
    monkeypatch.setattr(memory, "available", lambda device: 10**10)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 10**8)  # pieces of two
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [cp.sum(x) == total])  # x is not unique
    layer, totals = (
        ConvexLayer(problem, [total], [x], backend=PDHG(gradient="unrolled", engine="torch")),
        3 + randn(2, 4),
    )
    layer(totals)
    (found,) = layer(totals.requires_grad_(), warm_start=retried)
    with pytest.warns(GradientWarning, match=r"of sample \(1, 3\) has not converged") as seen:
        found[1, 3, 0].backward()
    assert [warning.message.samples for warning in seen] == [[7]]
