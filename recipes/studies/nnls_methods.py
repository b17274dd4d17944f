"""The tutorial's methods for  minimize ‖Ax - b‖²/2  over x >= 0, each in a few lines.

Each yields, step by step, x and the multiplier μ of x >= 0.
"""

from collections.abc import Callable, Iterator
from itertools import count

import torch
from torch import Tensor

from optlayers import DeclarativeLayer
from optlayers.distributed import consensus_nnls

Steps = Iterator[tuple[Tensor, Tensor]]


def duality_gap(A: Tensor, b: Tensor, x: Tensor, mu: Tensor) -> Tensor:
    """How far the objective at x₊ can be above the optimum, as μ₊ proves; A has full column rank.

    The dual is  max -‖λ‖²/2 - b'λ  with A'λ >= 0. For the best λ with A'λ = μ, the gap is
    μ'x + ‖(A')⁺(A'(Ax - b) - μ)‖²/2: two terms that are not negative, so nothing cancels.
    """
    x, mu = x.relu(), mu.relu()
    miss = ((x @ A.T - b) @ A - mu) @ torch.linalg.pinv(A)
    return (mu * x).sum(-1) + miss.square().sum(-1) / 2


def primal_dual_gradient(A: Tensor, b: Tensor) -> Steps:
    """Down in x and up in μ. x is not projected: that would keep μ at zero."""
    norm = torch.linalg.matrix_norm(A, 2)
    x = mu = torch.zeros_like(A[0])
    while True:
        x = x - (A.T @ (A @ x - b) - mu) / norm**2
        mu = (mu - _penalty(A) / 4 * x).relu()
        yield x, mu


def pdhg(A: Tensor, b: Tensor) -> Steps:
    """On the saddle function λ'(Ax - b) - ‖λ‖²/2, with τσ‖A‖² < 1 and θ = 1."""
    largest, smallest = torch.linalg.svdvals(A)[[0, -1]]
    sigma = smallest / largest
    tau = 0.99 / (sigma * largest**2)
    x, misfit = torch.zeros_like(A[0]), torch.zeros_like(b)
    while True:
        x, before = (x - tau * A.T @ misfit).relu(), x
        misfit = (misfit + sigma * (A @ (2 * x - before) - b)) / (1 + sigma)
        yield x, A.T @ misfit


def primal_admm(A: Tensor, b: Tensor) -> Steps:
    """On the split x = z with z >= 0, whose scaled multiplier u gives μ = -ρu."""
    rho, z = _penalty(A), torch.zeros_like(A[0])
    inverse, u = torch.linalg.inv(A.T @ A + rho * torch.eye(len(z), dtype=A.dtype)), z
    while True:
        shifted = inverse @ (A.T @ b + rho * (z - u)) + u
        z, u = shifted.relu(), shifted.clamp(max=0)
        yield z, -rho * u


def dual_admm(A: Tensor, b: Tensor) -> Steps:
    """On the dual's split A'λ = μ with μ >= 0, whose scaled multiplier v gives x = -ρv.

    With the reciprocal of the primal form's penalty, it takes the very same steps.
    """
    rho, mu = 1 / _penalty(A), torch.zeros_like(A[0])
    inverse, v = torch.linalg.inv(torch.eye(len(b), dtype=A.dtype) + rho * A @ A.T), mu
    while True:
        shifted = A.T @ (inverse @ (rho * A @ (mu - v) - b)) + v
        mu, v = shifted.relu(), shifted.clamp(max=0)
        yield -rho * v, mu


def adam_min_max(A: Tensor, b: Tensor) -> Steps:
    """Adam on the dual's Lagrangian, which settles only with the term ρ‖A'λ - μ‖²/2."""
    # Adam's steps have a fixed length, so the data is brought to the units in which that is apt.
    A_unit, b_unit = torch.linalg.matrix_norm(A, 2), b.norm().clamp(min=1e-100)
    rho, A, b = A_unit**2 / _penalty(A), A / A_unit, b / b_unit
    misfit, mu, x = (torch.zeros_like(like, requires_grad=True) for like in (b, A[0], A[0]))
    groups: list[dict] = [{"params": [misfit, mu]}, {"params": [x], "maximize": True}]
    optimizer = torch.optim.Adam(groups, betas=(0.5, 0.999), amsgrad=True)
    for done in count():
        for group in optimizer.param_groups:  # at its first rate it would circle the saddle
            group["lr"] = 0.04 / (1 + done / 60)
        with torch.enable_grad():
            split = A.T @ misfit - mu
            optimizer.zero_grad()
            (misfit @ (misfit / 2 + b) + split @ (rho * split / 2 - x)).backward()
        optimizer.step()
        mu.detach().clamp_(min=0)
        yield x.detach() * b_unit / A_unit, mu.detach() * b_unit * A_unit


def _penalty(A: Tensor) -> Tensor:
    """The geometric mean of the extreme curvatures."""
    return torch.linalg.svdvals(A)[[0, -1]].prod()


METHODS: dict[str, Callable[[Tensor, Tensor], Steps]] = {
    "PDG": primal_dual_gradient,
    "PDHG": pdhg,
    "primal ADMM": primal_admm,
    "dual ADMM": dual_admm,
    "min-max by Adam": adam_min_max,
}


def by_penalty(A: Tensor, b: Tensor, C: Tensor, d: Tensor, weight: float) -> Tensor:
    """With Cx = d as the cost weight ‖Cx - d‖², which leaves a miss of order 1/weight."""
    root = (2 * weight) ** 0.5
    return consensus_nnls(torch.cat([A, root * C]), torch.cat([b, root * d]))


def by_null_space(A: Tensor, b: Tensor, C: Tensor, d: Tensor, weight: float) -> Tensor:
    """With x = Fz + u, where CF = 0 and Cu = d. The equalities are exact, and x >= 0 is a cost."""
    F, u = torch.linalg.svd(C).Vh[len(C) :].T, torch.linalg.pinv(C) @ d

    def cost(z: Tensor) -> Tensor:
        x = F @ z + u
        return (A @ x - b).square().sum() / 2 + weight * (-x).relu().square().sum()

    return F @ DeclarativeLayer(cost)(torch.zeros_like(F[0]))[0] + u


def by_duality(A: Tensor, b: Tensor, C: Tensor, d: Tensor, steps: int) -> Tensor:
    """By projected gradient ascent on the multipliers, with x the minimizer of the Lagrangian."""
    inverse = torch.linalg.inv(A.T @ A)
    rows = torch.cat([C, -torch.eye(len(inverse), dtype=A.dtype)])
    sides, equalities = torch.cat([d, torch.zeros_like(A[0])]), torch.arange(len(rows)) < len(C)
    step_sizes = 1 / (rows @ inverse @ rows.T).abs().sum(1)
    y = torch.zeros_like(sides)
    for _ in range(steps):
        y = y + step_sizes * (rows @ (inverse @ (A.T @ b - rows.T @ y)) - sides)
        y = y.where(equalities, y.relu())
    return inverse @ (A.T @ b - rows.T @ y)
