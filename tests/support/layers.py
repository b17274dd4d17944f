"""Small layers whose solutions are known in closed form."""

import cvxpy as cp
import torch

from optlayers import ConvexLayer


def double(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def randn(*shape, grad=False):
    return torch.randn(*shape, dtype=torch.float64, requires_grad=grad)


def close(got, want, tolerance=1e-6):
    torch.testing.assert_close(got, want, rtol=tolerance, atol=tolerance)


def assert_agree(found, wanted, tolerance=1e-9):
    """Pairs of tensors are close, relative to the largest finite entry of each."""
    for ours, theirs in zip(found, wanted, strict=True):
        size = theirs.nan_to_num(0, 0, 0).abs().max().item() if theirs.numel() else 0
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0, atol=tolerance * size)


def relu_layer(**options):
    x, p = cp.Variable(3), cp.Parameter(3, name="p")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0])
    return ConvexLayer(problem, [p], [x], **options)


def ball_layer(**options):
    """Outside the unit ball the answer is `normalize(p)`."""
    x, p = cp.Variable(3), cp.Parameter(3, name="p")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1])
    return ConvexLayer(problem, [p], [x], **options)


def normalize(p):
    return p / p.norm(dim=-1, keepdim=True)


def budget_layer(**options):
    """While it is positive the answer is `shift(p, total)`. A negative total is infeasible."""
    x, p, total = cp.Variable(2), cp.Parameter(2, name="p"), cp.Parameter(name="total")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= 0, cp.sum(x) == total])
    return ConvexLayer(problem, [p, total], [x], **options)


def shift(p, total):
    return p + ((total - p.sum(-1)) / 2).unsqueeze(-1)


def quadratic_layer(**options):
    """A parameter in each of P, q, A and b. The answer is `quadratic(...)`."""
    x, weight = cp.Variable(3), cp.Parameter(3, nonneg=True)
    q, A, b = cp.Parameter(3), cp.Parameter((2, 3)), cp.Parameter(2)
    balance = A @ x == b
    problem = cp.Problem(cp.Minimize(weight @ cp.square(x) / 2 + q @ x), [balance])
    return ConvexLayer(problem, [weight, q, A, b], [x, balance.dual_variables[0]], **options)


def quadratic(weight, q, A, b):
    y = -torch.linalg.inv(A / weight @ A.T) @ (b + A @ (q / weight))
    return -(q + A.T @ y) / weight, y


def quadratic_inputs():
    return 1 + torch.rand(3, dtype=torch.float64), randn(3), randn(2, 3), randn(2)
