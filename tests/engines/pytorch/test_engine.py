import itertools
import time
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ADMM, PDG, PDHG, ConvexLayer
from optlayers._conic.cones import Cones
from optlayers._conic.constants import INVALID, ITERATIONS, OPTIMAL, STATUS, UNCONVERGED
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.pytorch import engine as torch_engine
from optlayers._engines.pytorch import method
from optlayers._engines.pytorch.engine import TorchEngine
from tests.support.planted import plant, tally, through_engine

FLAT, MIXED = Cones(zero=1, nonnegative=5), Cones(1, 4, (3,), (2,), 1, (0.3,))


def test_planted_problems_of_every_kind_are_decided_rightly():
    solve = partial(through_engine, make_engine=lambda pattern: TorchEngine(pattern, PDHG()))
    assert tally(solve, range(5), count=4) == {"right": 20}


@pytest.mark.parametrize("kind", [ADMM, PDG])
def test_the_other_methods_solve_over_all_cones(kind):
    planted = plant(0, 1, MIXED)
    x, y, info = TorchEngine(planted.pattern, kind(tolerance=1e-6)).solve(planted.data)
    assert info[0, STATUS] == OPTIMAL
    torch.testing.assert_close((x, y), tuple(planted.point), atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", [2, 3, 7, 8])
def test_certificates_come_long_before_the_limit(seed):
    planted = plant(seed, 4, FLAT)
    info = TorchEngine(planted.pattern, PDHG()).solve(planted.data).info
    assert info[:, STATUS].tolist() == planted.status.tolist()
    assert info[:, ITERATIONS].max() < 1000


def test_a_sparse_problem_matches_clarabel():
    x, signal = cp.Variable(120), cp.Parameter(120, value=np.random.default_rng(0).random(120))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 0.3 * cp.tv(x)))
    (found,) = ConvexLayer(problem, [signal], [x], backend=PDHG(engine="torch"))(signal.value)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    np.testing.assert_allclose(found, x.value, atol=1e-6)


@pytest.mark.parametrize("steps", [None, 60])
def test_a_problem_without_constraints(steps):
    both, none = np.arange(2), np.zeros(0, int)
    data = ConeData(*(torch.tensor([v]).double() for v in ([2, 8], [-2, 4], [], [])))
    engine = TorchEngine(Pattern(2, Cones(), both, both, none, none), PDHG(steps=steps))
    torch.testing.assert_close(engine.solve(data).x, torch.tensor([[1, -0.5]]).double())


def test_the_compiled_engine_takes_the_same_steps(monkeypatch):
    graphs = []

    def keep(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=keep))
    monkeypatch.setattr(torch_engine, "compiled", method.compiled.__wrapped__)
    planted = plant(0, 2, FLAT)
    eager, fused = (
        TorchEngine(planted.pattern, PDHG(engine=engine, steps=30)).solve(planted.data).x
        for engine in ("torch", "compiled")
    )
    torch.testing.assert_close(fused, eager)
    assert graphs


def test_single_precision():
    planted = plant(0, 3, MIXED)
    engine = TorchEngine(planted.pattern, PDHG(precision="float32", tolerance=1e-4))
    x, _, info = engine.solve(planted.data)
    assert (info[:, STATUS] == OPTIMAL).all()
    torch.testing.assert_close(x, planted.point.x, atol=2e-2, rtol=0)


def test_limits_leave_samples_unconverged(monkeypatch):
    planted = plant(0, 2, FLAT)
    info = TorchEngine(planted.pattern, PDHG(max_iterations=7)).solve(planted.data).info
    assert info[:, [STATUS, ITERATIONS]].tolist() == [[UNCONVERGED, 7]] * 2
    monkeypatch.setattr(time, "monotonic", partial(next, itertools.count(step=10)))
    info = TorchEngine(planted.pattern, PDHG(time_limit=5)).solve(planted.data).info
    assert info[:, [STATUS, ITERATIONS]].tolist() == [[UNCONVERGED, 20]] * 2


@pytest.mark.parametrize("steps", [None, 40])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1.7e308])
def test_a_bad_sample_touches_neither_its_neighbours_nor_a_shared_gradient(poison, steps):
    planted = plant(0, 1, Cones(1, 4, semidefinite=(2,)))
    P, q, A, b = planted.data
    q = q + 0.01 * torch.randn(3, 1)
    q[1] = poison
    engine = TorchEngine(planted.pattern, PDHG(gradient="unrolled", steps=steps))

    def run(q):
        x, _, info = engine.solve(ConeData(P, q, A.requires_grad_(), b))
        ends = x[[0, -1]]
        return ends, torch.autograd.grad(ends.sum(), A)[0], info[:, STATUS]

    (*mixed, status), (*alone, _) = run(q), run(q[::2])
    assert status[1] == INVALID or (status[1] == UNCONVERGED and poison < torch.inf)
    torch.testing.assert_close(mixed, alone)


def test_fixed_steps_never_wait_for_the_device():
    planted = plant(0, 2, Cones(1, 4, (3,), (2,)))
    data = ConeData(*(part.to("meta").requires_grad_() for part in planted.data))
    x, _, _ = TorchEngine(planted.pattern, PDHG(gradient="unrolled", steps=2)).solve(data)
    assert torch.autograd.grad(x.sum(), data.A)[0].shape == data.A.shape


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("backend", ["pdhg", "unrolled", ADMM(), PDHG(engine="compiled")])
def test_cuda_gives_the_planted_solution_and_derivative(backend):
    planted = plant(0, 4, MIXED)
    problem, parameters, variable, values, directions = planted.problem()
    values = [value.cuda().requires_grad_() for value in values]
    (x,) = ConvexLayer(problem, parameters, [variable], backend=backend)(*values)
    assert x.is_cuda
    torch.testing.assert_close(x.cpu(), planted.point.x, atol=1e-5, rtol=0)
    gradients = torch.autograd.grad(x.sum(), values)
    slope = sum((g.cpu() * d).sum(-1) for g, d in zip(gradients, directions, strict=True))
    torch.testing.assert_close(slope, planted.tangent.x.sum(1), atol=1e-3, rtol=1e-3)
