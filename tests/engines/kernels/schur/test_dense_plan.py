"""The dense plan against Clarabel, finite differences and the planted answers."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from optlayers import PDHG, ConvexLayer, Status
from optlayers._engines.kernels import call, plan, stages
from optlayers._engines.kernels.engine import KernelEngine
from optlayers._engines.kernels.entries import Stage
from optlayers._engines.kernels.linalg import blas
from tests.support.planted import FAULTS, tally, through_engine


@pytest.fixture(autouse=True)
def plans_used(monkeypatch):
    """Take a dense plan at any size, and note which plans run."""
    used, choose = [], plan.Plans.choose
    monkeypatch.setattr(stages, "plan_quadratic", lambda _: None)
    monkeypatch.setattr(plan, "_BLOCK_SIDES", (0, 0))
    monkeypatch.setattr(plan.Partition, "is_mostly_dense", lambda *_: True)
    monkeypatch.setattr(plan.Plans, "choose", lambda *a: used.append(choose(*a)) or used[-1])
    return used


def lifted(rng, p):
    x, (A, G) = cp.Variable(20), rng.standard_normal((2, 30, 20))
    return x, cp.sum_squares(A @ x - p[:30]), [G[:25] @ x <= 0.2, cp.sum(x) == 1]


def flat_direction(rng, p):
    x, (A, G) = cp.Variable(20), rng.standard_normal((2, 12, 20))
    return x, cp.sum_squares(A @ x - p[:12]) + G[:8].sum(0) @ x, [G[:8] @ x >= -1]


def dense_rows(rng, p):
    x, root = cp.Variable(36), rng.standard_normal((36, 36))
    cost = cp.quad_form(x, root @ root.T + np.eye(36)) + 10 * p @ x
    return x, cost, [rng.standard_normal((40, 36)) @ x <= 1]


def dense_cost(rng, p):
    x, root = cp.Variable(36), rng.standard_normal((36, 36))
    cost = cp.quad_form(x, root @ root.T + np.eye(36)) + 10 * p @ x
    return x, cost, [rng.random((9, 36)) @ x == 1, x >= -0.3]


def wide(rng, p):
    x = cp.Variable(40)
    return x, cp.sum_squares(rng.standard_normal((12, 40)) @ x - p[:12]) + cp.norm1(x), []


def coupled_rows(rng, p):
    x, A = cp.Variable(10), rng.standard_normal((36, 10))
    return x, cp.norm1(A @ x - p) + cp.sum(cp.logistic(A[:12] @ x)) + cp.sum_squares(x), []


def large_cone(rng, p):
    x = cp.Variable(16)
    return x, p[:16] @ x, [cp.norm(rng.standard_normal((30, 16)) @ x) <= 1, x >= -0.05]


def matrix_inequality(rng, p):
    x, terms = cp.Variable(7), rng.standard_normal((7, 11, 11))
    total = sum(x[k] * (terms[k] + terms[k].T) for k in range(7))
    return x, cp.sum_squares(x - p[:7]), [total << np.eye(11)]


def owned_linear(rng, p):
    X, C = cp.Variable((6, 6), PSD=True), cp.reshape(p, (6, 6), order="C")
    return X, cp.sum(cp.multiply(C, X)), [cp.diag(X) == 1, X[0, 1] + X[2, 4] <= -0.9]


def owned_curved(rng, p):
    X, C = cp.Variable((6, 6), symmetric=True), cp.reshape(p, (6, 6), order="C")
    return X, cp.sum_squares(X - C), [X >> 0, cp.diag(X) == 1]


def unevenly_curved(rng, p):
    X, C = cp.Variable((6, 6), symmetric=True), cp.reshape(p, (6, 6), order="C")
    cost = cp.sum(cp.multiply(rng.uniform(1, 9, (6, 6)), cp.square(X - C)))
    return X, cost, [X >> 0, cp.diag(X) == 1]


def no_core(rng, p):
    X = cp.Variable((6, 6), symmetric=True)
    return X, cp.sum_squares(X - cp.reshape(p, (6, 6), order="C")), [X >> 0]


def everything(rng, p):
    X, x = cp.Variable((4, 4), PSD=True), cp.Variable(12)
    cost = cp.sum_squares(rng.standard_normal((36, 12)) @ x - p) + cp.trace(X)
    corner = cp.bmat([[1 + x[0], x[1]], [x[1], 0.01 + x[2]]])
    return x, cost, [X[0, 1:] == x[:3], corner >> 0, cp.exp(x[5]) <= 0.9]


# The size of the core shows that each takes the route that it is meant to test.
CORES = {
    lifted: 20,
    flat_direction: 20,
    dense_rows: 36,
    dense_cost: 36,
    wide: 12,
    coupled_rows: 10,
    large_cone: 16,
    matrix_inequality: 7,
    owned_linear: 7,
    owned_curved: 6,
    unevenly_curved: 21,
    no_core: 0,
    everything: 15,
}


def set_up(build, **settings):
    rng, p = np.random.default_rng(0), cp.Parameter(36)
    x, cost, constraints = build(rng, p)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    layer = ConvexLayer(problem, [p], [x], backend=PDHG(**settings))
    return layer, problem, p, x, torch.tensor(rng.standard_normal((3, 36)))


@pytest.mark.parametrize("build", CORES)
def test_the_interior_point_method_and_the_gradient_are_right(build, plans_used, monkeypatch):
    monkeypatch.setattr(stages.Solver, "_stages", lambda *_: [Stage(1e-11, interior_point=True)])
    layer, problem, p, x, values = set_up(build, max_iterations=25)
    (found,) = layer(values.requires_grad_())
    assert len(plans_used[-1].partition.core) == CORES[build]
    for value, got in zip(values.detach().numpy(), found.detach().numpy(), strict=True):
        p.value = value
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        np.testing.assert_allclose(got, x.value, atol=1e-4)
    assert torch.autograd.gradcheck(layer, (values,), atol=1e-4, fast_mode=True)


def test_a_sample_does_not_depend_on_the_one_before_it():
    layer, *_, values = set_up(lifted)
    assert torch.equal(layer(values)[0][2], layer(values[2])[0])


def test_kept_workspaces_change_no_bit_and_a_change_in_place_is_noticed(plans_used):
    x, A, G = cp.Variable(9), cp.Parameter((20, 9)), cp.Parameter((8, 9))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)), [G @ x <= 0.05])
    layer, rng = ConvexLayer(problem, [A, G], [x]), np.random.default_rng(0)
    fit, bounds = (torch.tensor(rng.standard_normal(p.shape), requires_grad=True) for p in (A, G))
    (first,) = layer(fit, bounds)
    (at_once,) = torch.autograd.grad(first.sum(), fit, retain_graph=True)
    assert plans_used[-1].last_loaded._kept["last"].buffers
    assert torch.equal(layer(fit, bounds)[0], first)

    other = bounds.detach().clone()
    layer(fit, other)
    G.value, A.value = other.neg_().numpy(), fit.detach().numpy()
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    np.testing.assert_allclose(layer(fit, other)[0].detach(), x.value, atol=1e-6)
    assert torch.equal(torch.autograd.grad(first.sum(), fit)[0], at_once)


def test_each_sample_has_its_own_matrix_and_may_spoil_only_itself():
    x, A, weight = cp.Variable(9), cp.Parameter((20, 9)), cp.Parameter(20, nonneg=True)
    problem = cp.Problem(cp.Minimize(weight @ cp.square(A @ x - 1)))
    rng = np.random.default_rng(0)
    matrices, weights = rng.standard_normal((4, 20, 9)), rng.random((4, 20))
    matrices[1, 3, 4], weights[2, :3] = np.nan, 0
    solution = ConvexLayer(problem, [A, weight], [x]).solve(matrices, weights)
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INVALID, *[Status.OPTIMAL] * 2]
    for k in (0, 2, 3):
        root = np.sqrt(weights[k])
        want = np.linalg.lstsq(root[:, None] * matrices[k], root)[0]
        np.testing.assert_allclose(solution.variables[0][k], want, atol=1e-9)


def test_decides_planted_problems(plans_used):
    def judge(planted):
        return through_engine(planted, lambda pattern: KernelEngine(pattern, PDHG()))

    counts = tally(judge, range(100), count=2)
    assert all(isinstance(used, plan.DensePlan) for used in plans_used)
    assert not any(counts[fault] for fault in FAULTS)
    assert counts["right"] >= 0.99 * counts.total()


def test_only_a_lone_large_sample_gives_its_threads_to_the_blas(monkeypatch):
    (layer, *_, values), limits, limited_to = set_up(dense_rows), [], blas.limited_to
    monkeypatch.setattr(call, "_SHARED_WORK", 0)
    monkeypatch.setattr(call, "_HAND_OFF", 0)
    monkeypatch.setattr(call, "BLAS_WORK", 0)
    monkeypatch.setattr(blas, "limited_to", lambda count: limits.append(count) or limited_to(count))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    (alone,) = layer(values[0])
    assert set(limits) == {2}
    limits.clear()
    torch.testing.assert_close(layer(values)[0][0], alone, rtol=0, atol=1e-10)
    assert limits[0] == 1


def test_the_last_of_overlapping_calls_restores_the_threads_of_the_blas():
    def limits():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before = limits()
        first, second = blas.limited_to(1), blas.limited_to(1)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert set(limits()) == {1}
        second.__exit__(None, None, None)
        assert limits() == before
