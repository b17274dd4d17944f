"""Nonnegative least squares whose rows are spread over the ranks of `torch.distributed`.

ADMM runs on the dual, in which the blocks of rows meet in a single sum:

    minimize  Σ ‖λᵢ‖²/2 + bᵢ'λᵢ    subject to  Aᵢ'λᵢ = zᵢ,  Σ zᵢ >= 0

All blocks have the same scaled multiplier u, and x = -ρu. Every decision is taken from reduced
values, which are equal on all ranks, so the ranks keep in step and fail together.
"""

import math
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor

__all__ = ["consensus_nnls"]

_EPOCH = 20  # steps between checks, and between changes of the penalty
_FINISH_ROUNDS = 8  # corrections of the support before ADMM takes over again


@torch.no_grad()
def consensus_nnls(
    A: Tensor,
    b: Tensor,
    *,
    tolerance: float = 1e-12,
    max_iterations: int = 100_000,
    group: "dist.ProcessGroup | None" = None,
) -> Tensor:
    """Minimize ‖Ax - b‖²/2 over x >= 0, where each rank holds some rows of A and b.

    Every rank of the group calls this, and gets the same x. Only vectors of length n travel.
    Without a process group it runs alone. The work is in float64; x carries no gradient.

    Args:
        A: This rank's rows, as (m, n) or in blocks as (blocks, m, n). Ranks may differ in all but
            n, and may have no rows.
        b: Their targets, as (m,) or (blocks, m).
        tolerance: The largest KKT residual, relative to ‖b‖, with A's columns scaled to length one.
        max_iterations: The most ADMM steps.
        group: The process group, if not the default one.

    Returns:
        x, of shape (n,), on A's device and in the inputs' floating dtype.

    Raises:
        ValueError: On every rank, if any has wrong shapes or values that are not finite.
        RuntimeError: On every rank, if the tolerance is not reached.
    """
    if not (0 < tolerance < 1 and max_iterations >= 1):
        raise ValueError("tolerance must lie between 0 and 1, and max_iterations be at least 1")
    A, b = torch.as_tensor(A), torch.as_tensor(b)
    _check(A, b, group)
    dtype = torch.result_type(A, b)
    rows = _Rows(A.double(), b.double(), group)
    tried = previous = None
    for x in _epochs(rows, max_iterations):
        support = (x > 0).tolist()
        if support == previous and support != tried:
            x, tried = min(x, _finish(rows, x, tolerance), key=rows.residual), support
        previous = support
        if (residual := rows.residual(x)) <= tolerance:
            x = x / rows.column_norms
            return x.to(dtype if dtype.is_floating_point else torch.get_default_dtype())
    raise RuntimeError(
        f"consensus_nnls has a residual of {residual:.1e} after {max_iterations} steps, above the "
        f"tolerance of {tolerance:.1e}. Raise max_iterations or tolerance."
    )


def _reduce(value: Tensor, group: "dist.ProcessGroup | None", operation: str = "SUM") -> Tensor:
    if dist.is_available() and dist.is_initialized():
        dist.all_reduce(value, getattr(dist.ReduceOp, operation), group)
    return value


def _check(A: Tensor, b: Tensor, group: "dist.ProcessGroup | None") -> None:
    """Raise on all ranks if any has bad input: the others would wait for it for ever."""
    fault = None
    if A.ndim not in (2, 3) or b.shape != A.shape[:-1] or A.shape[-1] == 0:
        fault = (
            "A and b must have shapes (m, n) and (m,), or (blocks, m, n) and (blocks, m), with "
            f"n > 0; got {tuple(A.shape)} and {tuple(b.shape)}"
        )
    elif any(part.is_complex() or not part.isfinite().all() for part in (A, b)):
        fault = "A and b must be real and finite"
    n = 0 if fault else A.shape[-1]
    report = torch.tensor([fault is not None, n, -n], device=A.device)
    faulty, most, minus_fewest = _reduce(report, group, "MAX").tolist()
    if faulty:
        raise ValueError(fault or "another rank was given a bad A or b; see its error")
    if most != -minus_fewest:
        raise ValueError(f"the ranks disagree on A's columns: from {-minus_fewest} to {most}")


class _Rows:
    """This rank's blocks, scaled so that the whole matrix has columns of length one."""

    def __init__(self, A: Tensor, b: Tensor, group: "dist.ProcessGroup | None") -> None:
        self.group = group
        A, self.b = (A, b) if A.ndim == 3 else (A[None], b[None])
        norms = self.total(A.square().sum(1)).sqrt()
        self.column_norms = torch.where(norms > 0, norms, 1.0)
        self.A = A / self.column_norms
        self.blocks = max(self.total(A.new_ones(len(A))).item(), 1.0)
        self.size = self.total(self.b.square().sum(1)).sqrt().item() or 1.0

    def total(self, values: Tensor) -> Tensor:
        """The sum over the first axis, which is the blocks, and over the ranks."""
        return _reduce(values.sum(0), self.group)

    def gradient(self, x: Tensor, b: Tensor | float) -> Tensor:
        """A'(Ax - b)."""
        return self.total(torch.einsum("kmn,km->kn", self.A, self.A @ x - b))

    def residual(self, x: Tensor) -> float:
        """The size of min(x, A'(Ax - b)), which vanishes just at a solution."""
        return torch.minimum(x, self.gradient(x, self.b)).abs().max().item() / self.size


def _epochs(rows: _Rows, steps: int) -> Iterator[Tensor]:
    """Run ADMM, and yield x after each epoch."""
    # With Aᵢ = U S V', the λ-update is diagonal, so a new penalty needs no new factorization.
    U, S, Vt = torch.linalg.svd(rows.A, full_matrices=False)
    target = torch.einsum("kmr,km->kr", U, rows.b)
    z = Vt.new_zeros(len(Vt), Vt.shape[-1])
    u, penalty = z.sum(0), rows.blocks
    for epoch, done in enumerate(range(0, steps, _EPOCH)):
        z_before, u_before = z, u
        for _ in range(min(_EPOCH, steps - done)):
            pull = penalty * S * torch.einsum("krn,kn->kr", Vt, z - u)
            v = u + torch.einsum("krn,kr->kn", Vt, S * (pull - target) / (1 + penalty * S**2))
            u = (rows.total(v) / rows.blocks).clamp(max=0)
            z = v - u
        yield penalty * u.abs()
        # The penalty balances how far z and u move. Its changes fade, as convergence requires.
        z_moved = rows.total((z - z_before).square().sum(1)).item()
        u_moved = rows.blocks * (u - u_before).square().sum().item()
        if z_moved > 0 and u_moved > 0:
            limit = 1 + 4 / (1 + epoch / 20) ** 2
            factor = min(max((u_moved / z_moved) ** 0.25, 1 / limit), limit)
            penalty, u = penalty * factor, u / factor


def _finish(rows: _Rows, x: Tensor, tolerance: float) -> Tensor:
    """Solve least squares on x's support, and correct the support by the signs that result.

    ADMM finds the support early, and would crawl to the last digits if columns are correlated.
    """
    free = x > 0
    for _ in range(_FINISH_ROUNDS):
        x = _least_squares(rows, x * free, free, tolerance)
        support = torch.where(free, x > 0, rows.gradient(x, rows.b) < -tolerance * rows.size)
        if support.equal(free):
            break
        free = support
    return x.clamp(min=0)


def _least_squares(rows: _Rows, x: Tensor, free: Tensor, tolerance: float) -> Tensor:
    """Conjugate gradients on the normal equations of the free entries, from x."""
    direction = residual = -rows.gradient(x, rows.b) * free
    for _ in range(10 * len(x)):  # n steps would do without rounding
        square = residual @ residual
        if math.sqrt(square) <= 0.01 * tolerance * rows.size:
            break
        image = rows.gradient(direction, 0.0) * free
        if not (curvature := direction @ image) > 0:
            break
        x = x + square / curvature * direction
        residual = residual - square / curvature * image
        direction = residual + residual @ residual / square * direction
    return x
