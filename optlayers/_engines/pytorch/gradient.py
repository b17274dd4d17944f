"""The linear system behind implicit gradients: Pu + A'w = gx, DAu - (I - D)w = D gy.

With S = √D and w = St it is symmetric, and has a norm of about one:

    [ P/ω   A'S    ] [ ωu ]   [ gx    ]
    [ SA    D - I  ] [ t  ] = [ ωS gy ].

D is taken at y + ω(Ax - b). At a solution every ω > 0 gives the same u and w; ω ≈ ‖y‖/‖x‖ makes
the test of which constraints are active independent of the units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.cone import Jacobian
from optlayers._conic.constants import KKT_TOLERANCE
from optlayers._conic.optimality import OptimalityTest
from optlayers._conic.scaled import Problem, regularization
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch import normal_equations
from optlayers._engines.pytorch.minres import minres
from optlayers._support.batches import choose, divide, norm_inf, select

GOAL = 1e-10  # the relative residual at which work stops
REFINEMENTS = 8
KRYLOV_LIMIT = 20_000
SPECTRAL_LIMIT = 2000  # the largest system that is given to an eigendecomposition


class System(NamedTuple):
    """The symmetric matrix above. It acts on ωu and t, joined into one vector."""

    problem: Problem
    weight: Tensor
    D: Jacobian
    S: Jacobian

    @classmethod
    def at(cls, problem: Problem, point: Point, weight: Tensor) -> "System":
        D = problem.cone.jacobian(problem.ascend(*point, weight))
        return cls(problem, weight, D, D.map(lambda d: d.clamp(min=0).sqrt()))

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        n = self.problem.q.shape[1]
        return z[:, :n], z[:, n:]

    def times(self, z: Tensor) -> Tensor:
        (u, t), P, A = self.split(z), self.problem.P, self.problem.A
        w = self.S(t)
        return torch.cat([A.T.times(w) + P.times(u) / self.weight, self.S(A.times(u) + w) - t], 1)

    def error(self, z: Tensor, right: Tensor) -> Tensor:
        return divide(norm_inf(self.times(z) - right), norm_inf(right)).nan_to_num(torch.inf)


def solve_kkt(problem: Problem, point: Point, cotangent: Point) -> tuple[Point, Tensor]:
    """(u, w) in scaled units, and each sample's relative residual."""
    X, Y = OptimalityTest.of(problem).sizes(point)
    system = System.at(problem, point, Y / X)
    right = torch.cat([cotangent.x, system.weight * system.S(cotangent.y)], 1)
    dense = normal_equations.fits(point.x.shape[1], point.y.shape[1])
    z = _by_factoring(system, right) if dense else _by_krylov(system, right)
    error = system.error(z, right)
    hard = (error[:, 0] > KKT_TOLERANCE / 100).nonzero()[:, 0]
    if dense and len(hard):
        part = System.at(*select((problem, point, system.weight), hard))
        stronger = _by_eigenvalues if z.shape[1] <= SPECTRAL_LIMIT else _by_krylov
        new = stronger(part, right[hard])
        new_error = part.error(new, right[hard])
        # Where there is no solution, refinement has added multiples of 1/δ: prefer least squares.
        better = (new_error < error[hard]) | (error[hard] > KKT_TOLERANCE)
        z[hard], error[hard] = choose(better, (new, new_error), (z[hard], error[hard]))
    u, t = system.split(z)
    return Point(u / system.weight, system.S(t)), error[:, 0]


def _by_factoring(system: System, right: Tensor) -> Tensor:
    """Eliminate t from the matrix with ±δ on its diagonal, and refine against the exact one."""
    problem, weight, delta = system.problem, system.weight, regularization(right)
    inverse = system.D.map(lambda d: 1 / (1 - d + delta))
    factor = normal_equations.Factor.of(
        problem, system.D.map(lambda d: d / (1 - d + delta)), weight, weight * delta
    )
    z, residual = torch.zeros_like(right), right
    for _ in range(REFINEMENTS):
        going = norm_inf(residual) > GOAL * norm_inf(right)
        if not going.any():
            break
        top, bottom = system.split(residual)
        u = weight * factor.solve(top + problem.A.T.times(system.S(inverse(bottom))))
        step = torch.cat([u, inverse(system.S(problem.A.times(u)) - bottom)], 1)
        z = z + step.where(going, 0)
        residual = right - system.times(z)
    return z


def _by_eigenvalues(system: System, right: Tensor) -> Tensor:
    """The least-squares solution of least norm."""
    problem, batch, m = system.problem, len(right), system.problem.minus_b.shape[1]
    identity = torch.eye(m, dtype=right.dtype, device=right.device)[None]
    coupling = normal_equations.weigh(system.S, problem.A.dense(), batch)
    top = torch.cat([problem.P.dense() / system.weight[:, :, None], coupling.mT], 2)
    bottom = torch.cat([coupling, normal_equations.weigh(system.D, identity, batch) - identity], 2)
    matrix = torch.cat([top, bottom], 1).nan_to_num(0, 0, 0)
    return (torch.linalg.pinv(matrix, rtol=1e-13, hermitian=True) @ right[:, :, None])[:, :, 0]


def _by_krylov(system: System, right: Tensor) -> Tensor:
    return minres(system.times, right, GOAL, KRYLOV_LIMIT)
