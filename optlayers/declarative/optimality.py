"""The conditions for a local minimum of a smooth problem, and their linearization."""

import torch
from torch import Tensor

from optlayers._support.batches import norm_inf
from optlayers.declarative.problem import Expansion, SmoothProblem

_SIZE_FLOOR = 1e-4  # each entry of x counts as at least this fraction of max(‖x‖∞, 1)
_CURVATURE = 1e-6  # negative curvature below this fraction of the Hessian is rounding
_RANK = 1e-11  # smaller eigenvalues of an equilibrated KKT matrix count as zero
_RUIZ_PASSES = 6


def x_scale(x: Tensor) -> Tensor:
    """The scale on which distances from x are judged."""
    return norm_inf(x).clamp(min=1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def equilibrate(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """DMD with rows of about one size, and D's diagonal. Entries that are not finite become 0."""
    matrix = matrix.nan_to_num(0, 0, 0)
    scale = torch.ones_like(matrix[..., 0])
    for _ in range(_RUIZ_PASSES):
        size = matrix.abs().amax(-1)
        factor = torch.where(size > 0, size.rsqrt(), 1.0)
        matrix, scale = matrix * factor[:, None] * factor[..., None], scale * factor
    return matrix, scale


def invert_kkt(at: Expansion, active: Tensor) -> tuple[Tensor, Tensor]:
    """A generalized inverse of [[H, J'], [J, 0]] on the active rows, and whether it fixes x.

    Redundant constraints make the matrix singular in y alone, which does no harm.
    """
    J, n = at.jacobian * active[..., None], at.hessian.shape[-1]
    below = torch.nn.functional.pad(J, (0, J.shape[1]))
    matrix, scale = equilibrate(torch.cat([torch.cat([at.hessian, J.mT], 2), below], 1))
    inverse = torch.linalg.pinv(matrix, rtol=_RANK, hermitian=True)
    fixed = (inverse * matrix).sum(-1)[:, :n].amin(1) > 1 - 1e-3
    return inverse * scale[:, None] * scale[..., None], fixed


def verify(problem: SmoothProblem, x: Tensor, y: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Whether each sample is a local minimum, and its residuals as (batch, 3).

    These are infeasibility, stationarity and complementarity, each relative to the terms it sums.
    """
    at, active = problem.expand(x, y), problem.is_equality | (y > 0)
    size, normals = x.abs() + _SIZE_FLOOR * x_scale(x), at.jacobian * active[..., None]
    # Curvature excuses a gradient only if it lasts as far as the tolerance reaches. It does not
    # beside the pole of a logarithm, or at an inflection. So look that far downhill too.
    ahead = problem.expand(x - 2 * tolerance * size.copysign(at.gradient), y)
    inside = norm_inf(ahead.gradient).isfinite()[..., None]
    hessian_ahead = torch.where(inside, ahead.hessian, at.hessian)

    pull = (at.gradient - times(at.jacobian.mT, y)).abs() + times(at.jacobian.mT.abs(), y.abs())
    terms = pull + times(torch.minimum(at.hessian.abs(), hessian_ahead.abs()), size)
    # An entry of x that only constraints hold may have no terms but a multiplier's rounding.
    terms = terms + _SIZE_FLOOR * norm_inf(terms) * (normals != 0).any(1)
    slack = _share(at.c, times(at.jacobian.abs(), size))
    parts = problem.project(slack), _share(at.gradient, terms), torch.where(active, slack, 0)
    residuals = torch.cat([norm_inf(part) for part in parts], 1)
    finite = problem.evaluate(x)[0].isfinite() & norm_inf(at.hessian.flatten(1))[:, 0].isfinite()
    upward = _curves_upward(hessian_ahead, normals)
    return (residuals <= tolerance).all(1) & finite & upward, residuals


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return torch.where(part == 0, 0, part / whole.clamp(min=part.abs()))


def _curves_upward(hessian: Tensor, normals: Tensor) -> Tensor:
    """Whether H is positive semidefinite along the constraints: not so at a maximum or saddle."""
    normals = (normals / normals.norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)
    identity = torch.eye(hessian.shape[-1], dtype=hessian.dtype, device=hessian.device)
    tangent = identity - torch.linalg.pinv(normals, rtol=_RANK) @ normals
    relative = (hessian / norm_inf(hessian.flatten(1))[..., None]).nan_to_num(0, 0, 0)
    return torch.linalg.eigvalsh(tangent @ relative @ tangent)[:, 0] >= -_CURVATURE
