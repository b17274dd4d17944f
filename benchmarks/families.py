"""Further kinds of problem, which keep the solver's rules from fitting the ten workloads alone."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from benchmarks.workloads import Workload


def transport(rng: np.random.Generator, n: int = 12, batch: int = 64) -> Workload:
    """Optimal transport between given margins: an LP with a redundant equality."""
    plan, cost, supply = cp.Variable((n, n)), cp.Parameter((n, n)), cp.Parameter(n)
    margins = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == cp.sum(supply) / n]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), [plan >= 0, *margins])
    values = [rng.uniform(0.1, 1, (batch, n, n)), rng.uniform(0.5, 1.5, (batch, n))]
    return Workload(problem, [cost, supply], plan, values)


def sinkhorn(rng: np.random.Generator, n: int = 8, batch: int = 32) -> Workload:
    """Transport smoothed by entropy."""
    plan, cost = cp.Variable((n, n)), cp.Parameter((n, n))
    objective = cp.sum(cp.multiply(cost, plan)) - 0.1 * cp.sum(cp.entr(plan))
    margins = [cp.sum(plan, axis=axis) == 1 for axis in (0, 1)]
    problem = cp.Problem(cp.Minimize(objective), margins)
    return Workload(problem, [cost], plan, [rng.uniform(0.1, 1, (batch, n, n))])


def _labelled_points(rng: np.random.Generator, batch: int, m: int, n: int) -> np.ndarray:
    """Points of two overlapping classes, each multiplied by its label."""
    return rng.standard_normal((batch, m, n)) + rng.standard_normal((batch, 1, n)) / np.sqrt(n)


def svm(rng: np.random.Generator, m: int = 40, n: int = 16, batch: int = 32) -> Workload:
    """A support vector machine on learned features."""
    w, points = cp.Variable(n), cp.Parameter((m, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - points @ w))))
    return Workload(problem, [points], w, [_labelled_points(rng, batch, m, n)])


def logistic(rng: np.random.Generator, m: int = 30, n: int = 8, batch: int = 32) -> Workload:
    """Ridge logistic regression on learned features."""
    w, points = cp.Variable(n), cp.Parameter((m, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(cp.logistic(-points @ w))))
    return Workload(problem, [points], w, [_labelled_points(rng, batch, m, n)])


def safety(rng: np.random.Generator, n: int = 3, m: int = 4, batch: int = 512) -> Workload:
    """A safety filter: the nearest control that keeps a few barrier conditions."""
    u, wish, G, h = cp.Variable(n), cp.Parameter(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), [G @ u <= h, cp.abs(u) <= 2])
    values = [
        2 * rng.standard_normal((batch, n)),
        rng.standard_normal((batch, m, n)),
        rng.uniform(0.1, 1, (batch, m)),
    ]
    return Workload(problem, [wish, G, h], u, values)


def battery(rng: np.random.Generator, hours: int = 48, batch: int = 64) -> Workload:
    """Scheduling a battery against predicted prices."""
    charge, drain, level = cp.Variable(hours), cp.Variable(hours), cp.Variable(hours + 1)
    price = cp.Parameter(hours)
    cost = price @ (charge - drain) + 0.05 * (cp.sum_squares(charge) + cp.sum_squares(drain))
    constraints = [level[0] == 0.5, level[1:] == level[:-1] + 0.9 * charge - drain]
    constraints += [charge >= 0, charge <= 0.47, drain >= 0, drain <= 0.21, level >= 0, level <= 1]
    prices = 2 + np.sin(np.arange(hours) / 4) + 0.3 * rng.standard_normal((batch, hours))
    return Workload(cp.Problem(cp.Minimize(cost), constraints), [price], charge, [prices])


def lasso(rng: np.random.Generator, m: int = 100, n: int = 200, batch: int = 32) -> Workload:
    """Sparse coding with one learnable, overcomplete dictionary."""
    x, atoms, b = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(atoms @ x - b) / 2 + 0.2 * cp.norm1(x)))
    values = [rng.standard_normal((m, n)) / np.sqrt(m), 0.5 * rng.standard_normal((batch, m))]
    return Workload(problem, [atoms, b], x, values)


def max_cut(rng: np.random.Generator, n: int = 12, batch: int = 16) -> Workload:
    """The semidefinite relaxation of a maximum cut."""
    X, weights = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, X))), [cp.diag(X) == 1])
    return Workload(problem, [weights], X, [rng.standard_normal((batch, n, n))])


FAMILIES: dict[str, Callable[..., Workload]] = {
    build.__name__: build
    for build in (transport, sinkhorn, svm, logistic, safety, battery, lasso, max_cut)
}
