"""The active-set method on QPs built around their answers, and what it leaves to the others."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers import ConvexLayer, Status
from optlayers._engines.kernels import stages
from optlayers._engines.kernels.quadratic import plan


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(plan, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(stages, "_USUAL_FACTORIZATIONS", 1e99)


def make_layer(n, equalities, inequalities):
    """‖Rx‖²/2 + q'x, with the equalities first among the rows of Ax ≤ b."""
    x, R, q = cp.Variable(n), cp.Parameter((n + 1, n)), cp.Parameter(n)
    A, b = cp.Parameter((equalities + inequalities, n)), cp.Parameter(equalities + inequalities)
    slack = b - A @ x
    constraints = [slack[:equalities] == 0] if equalities else []
    constraints += [slack[equalities:] >= 0] if inequalities else []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), constraints)
    return ConvexLayer(problem, [R, q, A, b], [x])


def plant(n, m, tight, matrices=3, condition=10.0, seed=0):
    """Inputs for three samples whose first rows are tight, and their solutions."""
    rng = np.random.default_rng(seed)
    U, _, V = np.linalg.svd(rng.standard_normal((matrices, n + 1, n)), full_matrices=False)
    R, A = U * np.geomspace(1, condition**-0.5, n) @ V, rng.standard_normal((matrices, m, n))
    x, is_tight = rng.standard_normal((3, n, 1)), np.arange(m)[:, None] < tight
    y, s = rng.uniform(0.5, 2, (2, 3, m, 1)) * np.stack([is_tight, ~is_tight])[:, None]
    q, b = -R.mT @ R @ x - A.mT @ y, A @ x + s
    inputs = (torch.tensor(part).squeeze(0) for part in (R, q[..., 0], A, b[..., 0]))
    return [part.requires_grad_() for part in inputs], torch.tensor(x[..., 0])


def by_elimination(R, q, A, b, tight):
    """The solution as a function of the inputs, for torch to differentiate."""
    G, C = (R.mT @ R).expand(3, -1, -1), A[..., :tight, :].expand(3, -1, -1)
    K = torch.cat([torch.cat([G, C.mT], 2), torch.cat([C, C.new_zeros(3, tight, tight)], 2)], 1)
    return torch.linalg.solve(K, torch.cat([-q, b[:, :tight]], 1))[:, : q.shape[1]]


@pytest.mark.parametrize("matrices", [1, 3])
@pytest.mark.parametrize(
    ("n", "equalities", "inequalities", "tight", "condition"),
    [
        (3, 0, 2, 0, 10),
        (9, 4, 0, 4, 10),
        (10, 0, 45, 10, 10),
        (21, 5, 30, 16, 1e7),
        (70, 37, 61, 60, 1e3),
    ],
)
def test_finds_the_answer_and_its_gradient(
    n, equalities, inequalities, tight, condition, matrices, monkeypatch
):
    monkeypatch.setattr(stages.Call, "_prepare", None)  # no other kernel may help
    inputs, want = plant(n, equalities + inequalities, tight, matrices, condition)
    solution = make_layer(n, equalities, inequalities).solve(*inputs)
    assert set(solution.method) == {"active_set"}
    torch.testing.assert_close(solution.variables[0], want, rtol=0, atol=1e-7)
    found, exact = (
        torch.autograd.grad(x.sin().sum(), inputs)
        for x in (solution.variables[0], by_elimination(*inputs, tight))
    )
    for got, wanted in zip(found, exact, strict=True):
        assert (got - wanted).abs().max() <= 1e-7 * wanted.abs().max() + 1e-11


def test_takes_a_dense_hessian_and_sparse_bounds():
    rng, x, q = np.random.default_rng(0), cp.Variable(30), cp.Parameter(30)
    root = rng.standard_normal((40, 30))
    cost = cp.quad_form(x, root.T @ root) + q @ x
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= 0, x <= 0.1])
    q.value = 5 * rng.standard_normal(30)
    solution = ConvexLayer(problem, [q], [x]).solve(q.value)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert solution.method == "active_set"
    np.testing.assert_allclose(solution.variables[0], x.value, atol=1e-7)


@pytest.mark.parametrize("matrices", [1, 3])
def test_shelves_change_no_bit_and_notice_a_change_of_one_entry(matrices, monkeypatch):
    layer, (inputs, _) = make_layer(11, 2, 13), plant(11, 15, 6, matrices)
    (first,) = layer(*inputs)
    at_once = torch.autograd.grad(first.sum(), inputs, retain_graph=True)
    for place in (0, -1):
        R, q, A, b = (part.detach().clone() for part in inputs)
        A.view(-1)[place] -= 100
        layer(*inputs)
        assert torch.equal(layer(R, q, A, b)[0], make_layer(11, 2, 13)(R, q, A, b)[0])
    assert all(map(torch.equal, torch.autograd.grad(first.sum(), inputs), at_once))
    monkeypatch.setattr(plan, "_KEPT_FOR_SAMPLES", 0)
    monkeypatch.setattr(plan, "LARGEST_KEPT", 0)
    assert torch.equal(layer(*inputs)[0], first)


def test_leaves_to_the_other_methods_what_it_cannot_decide():
    (R, q, A, b), want = plant(8, 12, 5)
    with torch.no_grad():
        A[1, -1], b[1, -1] = -A[1, -2], -b[1, -2] - 1
        A[2, 1], b[2, 1] = A[2, 0], b[2, 0]
    solution = make_layer(8, 2, 10).solve(R, q, A, b)
    assert solution.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL]
    assert [method == "active_set" for method in solution.method] == [True, False, False]
    torch.testing.assert_close(solution.variables[0][0], want[0])


def test_a_warm_start_spares_the_pivots():
    layer, (inputs, want) = make_layer(11, 2, 13), plant(11, 15, 6)
    again = layer.solve(*inputs, warm_start=layer.solve(*inputs))
    assert not again.iterations.any()
    torch.testing.assert_close(again.variables[0], want)


def test_a_row_that_is_given_twice_changes_nothing():
    (R, q, A, b), want = inputs, _ = plant(11, 15, 6)
    twice = torch.arange(15).where(torch.arange(15) < 14, 5)
    (x,) = make_layer(11, 2, 13)(R, q, A[:, twice], b[:, twice])
    torch.testing.assert_close(x, want)
    exact = torch.autograd.grad(by_elimination(*inputs, 6).sum(), inputs)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), inputs), exact)


def test_a_large_sparse_problem_is_never_made_dense(monkeypatch):
    monkeypatch.undo()
    n, rng = 3000, np.random.default_rng(0)
    x, target = cp.Variable(n), cp.Parameter(n)
    first, second, third = rng.integers(n, size=(3, 2 * n))  # a pattern whose factor has much fill
    rows = [x[first] + x[second] + x[third] <= 1]
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows), [target], [x])
    solution = layer.solve(0.3 * rng.standard_normal(n))
    assert solution.status == Status.OPTIMAL and solution.method != "active_set"
