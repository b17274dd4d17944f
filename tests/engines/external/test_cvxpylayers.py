"""The real library behind its guards."""

import functools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer

from optlayers import ConvexLayer, CVXPYLayers, Status
from optlayers._conic.cones import Cones
from optlayers._conic.constants import KKT_TOLERANCE, METHOD, METHOD_NAMES, OPTIMAL, STATUS
from optlayers._engines.choice import choose_engine
from optlayers._engines.external import cvxpy_model, cvxpylayers, tapes
from optlayers._engines.external.cvxpylayers import CVXPYLayersEngine
from optlayers._support import memory
from tests.support.planted import plant, tally, through_engine

Layer = functools.partial(ConvexLayer, backend="cvxpylayers")
solve = functools.partial(
    through_engine, make_engine=lambda p: choose_engine(p, CVXPYLayers(), True)
)


@pytest.fixture(autouse=True)
def by_the_library(monkeypatch):
    """Our own engine could pass these tests alone, so the work must be seen to be the library's."""
    methods, errors = [], []
    solve, differentiate = CVXPYLayersEngine.solve, CVXPYLayersEngine._differentiate

    def watched_solve(self, data, start=None):
        result = solve(self, data, start)
        codes = result.info[result.info[:, STATUS] == OPTIMAL, METHOD]
        methods.extend(METHOD_NAMES[int(code)] for code in codes)
        return result

    def watched_gradient(self, *arguments):
        found = differentiate(self, *arguments)
        errors.extend(found.error.tolist())
        return found

    monkeypatch.setattr(CVXPYLayersEngine, "solve", watched_solve)
    monkeypatch.setattr(CVXPYLayersEngine, "_differentiate", watched_gradient)
    yield errors
    assert methods and set(methods) <= {"cvxpylayers", "cvxpylayers+newton"}
    assert all(error <= KKT_TOLERANCE for error in errors)


@pytest.fixture
def solves(monkeypatch):
    """The number of samples in each solve of the library's."""
    counts, forward = [], CvxpyLayer.forward

    def counted(self, *values, **options):
        counts.append(len(values[0]))
        return forward(self, *values, **options)

    monkeypatch.setattr(CvxpyLayer, "forward", counted)
    return counts


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def budget_split(**options):
    x, p, total = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0, cp.sum(x) == total])
    return ConvexLayer(problem, [p, total], [x], **{"backend": "cvxpylayers"} | options)


@pytest.mark.parametrize("most", [0, cvxpy_model.MOST_PARAMETERS])
@pytest.mark.parametrize("cones", [Cones(2, 5), Cones(1, 2, (3, 3), (3,))])
def test_the_library_itself_gives_the_answer_and_the_gradient(cones, most, monkeypatch):
    monkeypatch.setattr(cvxpy_model, "MOST_PARAMETERS", most)
    monkeypatch.setattr(CVXPYLayersEngine, "_own", None)
    assert tally(solve, [0], count=2, cones=cones) == {"right": 2}


def test_large_constant_matrices_are_compiled_once(monkeypatch):
    monkeypatch.setattr(cvxpy_model, "MOST_PARAMETERS", 0)
    compile_, x, p = Mock(wraps=cvxpylayers._compile), cp.Variable(3), cp.Parameter(3)
    monkeypatch.setattr(cvxpylayers, "_compile", compile_)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [0.7 * x >= 0]), [p], [x])
    for factor in (1, 0.37, 1e3):
        points = factor * torch.tensor([[0.3, -0.1, 0.7], [-1.1, 0.9, 2.3]], dtype=torch.float64)
        torch.testing.assert_close(layer(points)[0], points.relu(), rtol=0, atol=1e-7 * factor)
    assert compile_.call_count == 1


def test_planted_problems_of_every_kind():
    assert tally(solve, range(5), count=3, cones=Cones(1, 4, (3,), (), 1)) == {"right": 15}


def test_a_failed_sample_spares_the_others_of_its_call(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert len(set(plant(7, count=6, cones=Cones(1, 2, (), (3,))).status)) == 2
    assert tally(solve, [7], count=6, cones=Cones(1, 2, (), (3,))) == {"right": 6}


def test_no_backward_pass_solves_again(solves):
    layer, p = budget_split(), tensor([[0.3, 0.1], [0.2, 0.4], [0.3, 0.1]])
    first, second = layer(p, 1)[0], layer.solve(p, tensor([2, -1, 3])).variables[0]
    solves.clear()
    for loss, weights in (
        (first[:, 0] @ tensor([1, 2, 3]), [1, 2, 3]),  # two equal samples, with unequal cotangents
        (first[1, 0], [0, 1, 0]),
        (second[2, 0], [0, 0, 1]),
    ):
        (gradient,) = torch.autograd.grad(loss, p, retain_graph=True)
        torch.testing.assert_close(gradient, tensor(weights)[:, None] * tensor([0.5, -0.5]))
    assert not solves


def test_a_graph_that_was_not_kept_is_made_again(solves, monkeypatch):
    monkeypatch.setattr(memory, "NEGLIGIBLE", 0)
    monkeypatch.setattr(tapes, "MOST_BYTES", 0)
    p = tensor([0.3, 0.1])
    (gradient,) = torch.autograd.grad(budget_split()(p, 1)[0][0], p)
    assert gradient.tolist() == pytest.approx([0.5, -0.5]) and len(solves) > 1


def test_training_keeps_the_graphs_of_one_step_and_inference_none():
    layer = budget_split()
    kept = layer._pipeline.backend.engine(True)._tapes
    for total in (1, 2, 3):
        layer(tensor([0.3, 0.1]), total)[0][0].backward()
        assert len(kept.places()) == 1
    with torch.no_grad():
        layer([0.3, 0.1], 4)
    assert not kept.places()


def test_statuses():
    solution = budget_split().solve(tensor([0.3, 0.1]), tensor([1, -1, np.nan]))
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INVALID]
    late = budget_split(backend=CVXPYLayers(time_limit=1e-9)).solve(tensor([0.3, 0.1]), 1)
    assert late.status == Status.UNCONVERGED


@pytest.mark.parametrize("size", [1, 1e-12])
def test_a_cold_softmax_has_the_right_gradient_for_a_loss_of_any_size(size, by_the_library, caplog):
    caplog.set_level("INFO", "optlayers")
    x, score = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(score @ x + 0.04 * cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    s = tensor([0.9, 0.7, -0.3, 0.2])
    (got,) = torch.autograd.grad(size * Layer(problem, [score], [x])(s)[0][1], s)
    (wanted,) = torch.autograd.grad((s / 0.04).softmax(0)[1], s)
    torch.testing.assert_close(got / size, wanted, atol=1e-4, rtol=0)
    # Here the library's own gradient is wrong.
    assert by_the_library.pop() > KKT_TOLERANCE and "replaces 1 of" in caplog.text


def test_a_problem_without_constraints():
    x, q = cp.Variable(2), cp.Parameter(2)
    value = tensor([1.0, -2])
    (best,) = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + q @ x)), [q], [x])(value)
    torch.testing.assert_close(best, -value, atol=1e-5, rtol=0)
    assert torch.autograd.grad(best[0], value)[0].tolist() == pytest.approx([-1, 0], abs=1e-5)
    flat = Layer(cp.Problem(cp.Minimize(q @ x)), [q], [x]).solve(tensor([[0, 0], [1, 0]]))
    assert flat.status.tolist() == [Status.OPTIMAL, Status.UNBOUNDED]


def test_a_large_matrix_takes_little_memory_or_is_refused(monkeypatch):
    x, A = cp.Variable(80), cp.Parameter((80, 80))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) + cp.sum_squares(x)))
    M = np.random.default_rng(0).standard_normal((80, 80)) / 9
    tracemalloc.start()
    try:
        (got,), peak = Layer(problem, [A], [x])(M), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(got, np.linalg.solve(M.T @ M + np.eye(80), M.sum(0)), atol=1e-4)
    assert peak < 100e6
    x, p = cp.Variable(5000), cp.Parameter(5000)
    monkeypatch.setattr(memory, "available", lambda device: 10**8)
    with pytest.raises(MemoryError, match=r'CVXPYLayers.*backend="auto"'):
        Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), [p], [x])


def test_threads_share_a_layer():
    layer = budget_split()
    totals = [torch.linspace(1, 2, count, dtype=torch.float64) for count in (1, 2, 3, 4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda total: layer([0.3, 0.1], total)[0], totals))
    for total, x in zip(totals, results, strict=True):
        torch.testing.assert_close(x[:, 0], total / 2 + 0.1, atol=1e-5, rtol=0)
