"""Workloads after public projects that train through CVXPYLayers or qpth.

Formulations and sizes follow the project named in each comment. The code and the data are ours.
On `peaked_budgets`, the differences in accuracy.py are themselves off by up to 3e-2.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from torch import Tensor

from benchmarks.workloads import NONE, QP, Workload, eye


# After utiasASRL/sdprlayer, which relaxes a QCQP; here one over signs, with a larger side.
def sign_relaxation(rng: np.random.Generator, n: int = 30, batch: int = 1) -> Workload:
    """One semidefinite cone of medium side, with a linear cost."""
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [X >> 0, cp.diag(X) == 1])
    return Workload(problem, [C], X, [rng.uniform(-1, 1, (batch, n, n))])


# After the Lyapunov inequalities in cvxgrp/cocp, used here as a projection.
def stable_gain(rng: np.random.Generator, n: int = 12, m: int = 4, batch: int = 1) -> Workload:
    """The nearest stabilizing controller: a matrix inequality with few free variables."""
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m))
    A *= 1.2 / np.abs(np.linalg.eigvals(A)).max()
    Q, Y = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    near_Q, near_Y = cp.Parameter((n, n)), cp.Parameter((m, n))
    closed = A @ Q + B @ Y
    decays = cp.bmat([[0.95 * Q, closed.T], [closed, Q]]) >> 0.01 * np.eye(2 * n)
    objective = cp.sum_squares(Q - near_Q) + cp.sum_squares(Y - near_Y)
    values = [
        np.eye(n) + 0.1 * rng.standard_normal((batch, n, n)),
        0.3 * rng.standard_normal((batch, m, n)),
    ]
    return Workload(cp.Problem(cp.Minimize(objective), [decays]), [near_Q, near_Y], Y, values)


# After the denoising model of locuslab/optnet, with a smaller batch than its 150.
def learned_qp(rng: np.random.Generator, n: int = 199, m: int = 198, batch: int = 8) -> Workload:
    """A dense QP whose matrices are learned, and shared by the batch."""
    z, p = cp.Variable(n), cp.Parameter(n)
    L, G, h = cp.Parameter((n, n)), cp.Parameter((m, n)), cp.Parameter(m)
    objective = (cp.sum_squares(L.T @ z) + 1e-4 * cp.sum_squares(z)) / 2 + p @ z
    problem = cp.Problem(cp.Minimize(objective), [G @ z <= h])
    shared = [np.tril(rng.random((n, n))), rng.uniform(-1, 1, (m, n)), np.ones(m)]

    def as_qp(p: Tensor, L: Tensor, G: Tensor, h: Tensor) -> QP:
        return L @ L.T + 1e-4 * eye(n), p, G, h, NONE, NONE

    return Workload(problem, [p, L, G, h], z, [rng.standard_normal((batch, n)), *shared], as_qp)


# After the timing script of locuslab/qpth.
def large_qp(rng: np.random.Generator, n: int = 400, m: int = 400, batch: int = 1) -> Workload:
    """One dense QP that is large enough for BLAS."""
    z, p = cp.Variable(n), cp.Parameter(n)
    L, G, h = cp.Parameter((n, n)), cp.Parameter((m, n)), cp.Parameter(m)
    objective = (cp.sum_squares(L.T @ z) + 0.1 * cp.sum_squares(z)) / 2 + p @ z
    values = [
        rng.standard_normal((batch, n)),
        rng.standard_normal((batch, n, n)) / np.sqrt(n),
        rng.standard_normal((batch, m, n)) / np.sqrt(n),
        rng.uniform(0.1, 1, (batch, m)),
    ]

    def as_qp(p: Tensor, L: Tensor, G: Tensor, h: Tensor) -> QP:
        return L @ L.mT + 0.1 * eye(n), p, G, h, NONE, NONE

    problem = cp.Problem(cp.Minimize(objective), [G @ z <= h])
    return Workload(problem, [p, L, G, h], z, values, as_qp)


# After the 4 x 4 sudoku of locuslab/optnet, as training starts.
def sudoku(rng: np.random.Generator, n: int = 64, m: int = 40, batch: int = 150) -> Workload:
    """Dense equalities that are learned, and shared by the batch."""
    z, clues, A, b = cp.Variable(n), cp.Parameter(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(0.05 * cp.sum_squares(z) - clues @ z), [A @ z == b, z >= 0])
    rules = rng.random((m, n))
    values = [1.0 * (rng.random((batch, n)) < 0.12), rules, rules.sum(1)]

    def as_qp(clues: Tensor, A: Tensor, b: Tensor) -> QP:
        return 0.1 * eye(n), -clues, -eye(n), 0 * eye(n)[0], A, b

    return Workload(problem, [clues, A, b], z, values, as_qp)


# After the planar robot of Weixy21/BarrierNet.
def barrier(rng: np.random.Generator, n: int = 2, m: int = 1, batch: int = 1) -> Workload:
    """One step of a safety filter: the smallest call that there is."""
    u, p, G, h = cp.Variable(n), cp.Parameter(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u) / 2 + p @ u), [G @ u <= h])
    values = [
        rng.standard_normal((batch, n)),
        50 * rng.standard_normal((batch, m, n)),
        -30 * rng.random((batch, m)),
    ]

    def as_qp(p: Tensor, G: Tensor, h: Tensor) -> QP:
        return eye(n), p, G, h, NONE, NONE

    return Workload(problem, [p, G, h], u, values, as_qp)


# After the vehicle controller of cvxgrp/cocp.
def steering(rng: np.random.Generator, batch: int = 1) -> Workload:
    """One step of a rollout: two controls and five parameters."""
    u, ahead = cp.Variable(2), cp.Variable(4)
    root, slope, drift = cp.Parameter((4, 4)), cp.Parameter(4), cp.Parameter(4)
    B, bend = cp.Parameter((4, 2)), cp.Parameter(1)
    objective = 10 * cp.sum_squares(u) + cp.sum_squares(root @ ahead) + slope @ ahead
    constraints = [ahead == drift + B @ u, cp.abs(u[0]) <= 2, cp.abs(u[1] + 2.8 * bend) <= 0.68]
    effect = np.tile([[0, 0], [0, 0.21], [0.2, 0], [0, 0.13]], (batch, 1, 1))
    values = [3 * np.eye(4), rng.standard_normal(4), rng.standard_normal((batch, 4)), effect]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    values.append(0.05 * rng.standard_normal((batch, 1)))
    return Workload(problem, [root, slope, drift, B, bend], u, values)


# After the resource allocation example of cvxpy/cvxpylayers.
def allocation(rng: np.random.Generator, n: int = 10, batch: int = 4) -> Workload:
    """Exponential utilities under a budget, in a small batch."""
    spent, bought, utility = cp.Variable(n), cp.Variable(n), cp.Variable(n)
    budget, rate, aversion = (cp.Parameter(shape, nonneg=True) for shape in ((), n, n))
    constraints = [
        cp.sum(spent) == budget,
        spent >= 0,
        bought == cp.multiply(rate, spent),
        cp.exp(-cp.multiply(aversion, bought)) + cp.multiply(aversion, utility) <= 0,
    ]
    values = [
        rng.uniform(1, 10, batch),
        1 / rng.uniform(0.1, 1, (batch, n)),
        rng.uniform(0.1, 1, n),
    ]
    problem = cp.Problem(cp.Maximize(cp.sum(utility)), constraints)
    return Workload(problem, [budget, rate, aversion], spent, values)


# After the nominal layer of Iyengar-Lab/E2E-DRO.
def scenario_risk(
    rng: np.random.Generator, n: int = 20, weeks: int = 104, batch: int = 1
) -> Workload:
    """A portfolio with one small cone for each past week."""
    w, center, gain = cp.Variable(n, nonneg=True), cp.Variable(), cp.Variable()
    risk, misses = cp.Variable(weeks), cp.Parameter((weeks, n))
    forecast, appetite = cp.Parameter(n), cp.Parameter(nonneg=True)
    constraints = [cp.sum(w) == 1, gain == forecast @ w, cp.square(misses @ w - center) <= risk]
    problem = cp.Problem(cp.Minimize(cp.sum(risk) / weeks - appetite * gain), constraints)
    market = 0.02 * rng.standard_normal((batch, weeks, 1))
    values = [
        market + 0.025 * rng.standard_normal((batch, weeks, n)),
        0.005 * rng.standard_normal((batch, n)),
        np.full(batch, 0.05),
    ]
    return Workload(problem, [misses, forecast, appetite], w, values)


# After the risk budgeting of jankrepl/deepdow, once its softmax has grown confident.
def peaked_budgets(rng: np.random.Generator, n: int = 50, batch: int = 16) -> Workload:
    """Logarithms whose weights span ten orders of magnitude and more."""
    w, root, share = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n, nonneg=True)
    objective = cp.sum_squares(root @ w) / 2 - share @ cp.log(w)
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1, w >= 0, w <= 1])
    shares = np.exp(7 * rng.standard_normal((batch, n)))
    roots = 0.02 * np.eye(n) + 0.003 * rng.standard_normal((batch, n, n))
    return Workload(problem, [root, share], w, [roots, shares / shares.sum(1, keepdims=True)])


PROJECTS: dict[str, Callable[..., Workload]] = {
    build.__name__: build
    for build in (
        sign_relaxation,
        stable_gain,
        learned_qp,
        large_qp,
        sudoku,
        barrier,
        steering,
        allocation,
        scenario_risk,
        peaked_budgets,
    )
}
