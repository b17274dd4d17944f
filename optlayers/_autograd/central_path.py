"""From a solution to the point of the central path, by a primal-dual Newton method.

For the barrier F of K, that point solves

    Px + q + A'y = 0,    Ax + s = b,    y = -μ∇F(s),

and in a symmetric cone the last says s∘y = μ. With ds = Lz for the scaling L, a Newton step solves

    P dx + A'dy = -(Px + q + A'y),    z + L'dy = L'(-μ∇F(s) - y),    A dx + Lz = b - Ax - s.

That is the gradient's system of a *model* program in (x, z), with the matrices P ⊕ I and [A L] and
only equalities. So an engine factors it, and the model's derivative is that of the central path.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from optlayers._conic.barriers import Barriers
from optlayers._conic.cones import Cones
from optlayers._conic.matvec import gather, scatter_add
from optlayers._conic.operators import Operator, absolute, operator
from optlayers._conic.scaled import scale
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.backend import Backend
from optlayers._engines.base import Attempt
from optlayers._support.batches import beside, divide, norm_inf
from optlayers.settings import Settings

MAX_STEPS = 50
STEP_FRACTION = 0.9  # of the way to the cone's boundary
# An error is relative to the distance that μ puts between the path and the solution. Rounding may
# keep it from the aim, and the derivative is then about as wrong as the point.
AIM, TOLERANCE = 1e-6, 1e-4
ROUNDING = 1e-13  # a residual that is this fraction of its terms meets the aim


class Central(NamedTuple):
    """A point with its slack, the entries of its scaling, and its error as a column."""

    x: Tensor
    y: Tensor
    s: Tensor
    L: Tensor
    error: Tensor


class _Equations(NamedTuple):
    """A batch's matrices, and the sizes that its primal and dual residuals are relative to."""

    P: Operator
    A: Operator
    primal_size: Tensor
    dual_size: Tensor


class CentralPath:
    """Finds the point at μ for batches of one pattern. It keeps nothing of a call.

    Attributes:
        model: The backend of the model program.
        entries: How many L has.
    """

    def __init__(self, pattern: Pattern, mu: float, settings: Settings) -> None:
        self.pattern, self.mu = pattern, mu
        self._barriers = Barriers(pattern.cones, torch.empty(0, dtype=torch.float64))
        self._rows, self._columns = self._barriers.places
        n, self._width, self.entries = pattern.n, pattern.m - pattern.cones.zero, len(self._rows)
        z = n + np.arange(self._width)
        P = np.r_[pattern.P_rows, z], np.r_[pattern.P_columns, z]
        A = np.r_[pattern.A_rows, self._rows], np.r_[pattern.A_columns, n + self._columns]
        self.model = Backend(Pattern(n + self._width, Cones(zero=pattern.m), *P, *A), settings)

    def model_at(self, data: ConeData, at: Central) -> tuple[ConeData, Point]:
        """The model program at a point of the path, and its solution, which has z = 0."""
        P, A = pad(data.P, (0, self._width), value=1.0), beside(data.A, at.L)
        q = beside(data.q, -self._transposed_times(at.L, at.y))
        return ConeData(P, q, A, data.b - at.s), Point(pad(at.x, (0, self._width)), at.y)

    @torch.no_grad()
    def find(self, data: ConeData, solution: Point) -> Central:
        """Each sample's point on the path, or else its last finite iterate."""
        barriers = self._barriers if data.q.is_cpu else Barriers(self.pattern.cones, data.q)
        equations, y, s = self._start(data, solution, barriers.centre)
        at, sides = self._examine(data, equations, barriers, solution.x, y, s)
        going = (at.error > AIM) & at.error.isfinite()
        for _ in range(MAX_STEPS):
            if not going.any():
                break
            # An engine spends nothing on a sample whose right side is zero.
            iterate = self._step(data, barriers, at, Point(*(v.where(going, 0) for v in sides)))
            new, sides = self._examine(data, equations, barriers, *iterate)
            going &= (new.error < at.error) | ((at.error > TOLERANCE) & new.error.isfinite())
            at = Central(*(v.where(going, old) for v, old in zip(new, at, strict=True)))
            going &= at.error > AIM
        return at

    def _start(
        self, data: ConeData, solution: Point, centre: Tensor
    ) -> tuple[_Equations, Tensor, Tensor]:
        """Move y inside by μ/s and s by μ/y, but neither by more than √μ in scaled units."""
        mu, problem = self.mu, scale(self.pattern, data)
        (x, y), (row, column) = problem.scaling.apply(solution), problem.scaling
        excess = problem.A.times(x, plus=problem.minus_b)
        y, s = problem.project(y), problem.project(excess) - excess
        X, Y = norm_inf(x).maximum(norm_inf(s)), norm_inf(y).maximum(norm_inf(problem.q))
        is_sized = (X > 0) & ((Y == 0) | (1e-8 * mu < X * Y))  # else x is zero but for rounding
        X = X.where(is_sized, divide(torch.full_like(Y, mu), Y, math.sqrt(mu)))
        balance = (Y.maximum(mu / X) / X).sqrt()
        s_move = mu / (problem.cone.pool(y.abs()) + math.sqrt(mu) * balance)
        y_move = mu / (problem.cone.pool(s.abs()) + math.sqrt(mu) / balance)
        y, s = (y + y_move * centre) * row, (s + s_move * centre) / row
        return self._equations(data, Point(solution.x, y), s_move / row, mu / X / column), y, s

    def _equations(self, data: ConeData, near: Point, primal: Tensor, dual: Tensor) -> _Equations:
        """The sizes are those given, and what rounding leaves of the terms near the path."""
        pattern, shared = self.pattern, len(data.P) == len(data.A) == 1
        P = operator(pattern.P_rows, pattern.P_columns, (pattern.n, pattern.n), shared, data.P)
        A = operator(pattern.A_rows, pattern.A_columns, (pattern.m, pattern.n), shared, data.A)
        x, y, size = near.x.abs(), near.y.abs(), absolute(A)
        primal_terms = size.times(x, plus=data.b.abs())
        dual_terms = absolute(P).times(x, plus=size.T.times(y, plus=data.q.abs()))
        floor = ROUNDING / AIM
        return _Equations(P, A, primal + floor * primal_terms, dual + floor * dual_terms)

    def _examine(
        self, data: ConeData, equations: _Equations, barriers: Barriers, *iterate: Tensor
    ) -> tuple[Central, Point]:
        """An iterate with its error, and the right sides of its Newton system."""
        (P, A, primal_size, dual_size), (x, y, s) = equations, iterate
        L = barriers.factor(s, y)
        primal, dual = data.b - A.times(x, plus=s), -P.times(x, plus=A.T.times(y, plus=data.q))
        centring = self._transposed_times(L, self.mu * barriers.dual(s) - y)
        primal_error, dual_error = norm_inf(primal / primal_size), norm_inf(dual / dual_size)
        error = (norm_inf(centring) / math.sqrt(self.mu)).maximum(primal_error).maximum(dual_error)
        # A residual that meets the aim is left there. Constraints with no interior, such as
        # 0 <= x <= 0, have no central path, but those of a problem so near to them do.
        sides = Point(beside(dual * (dual_error > AIM), centring), primal * (primal_error > AIM))
        return Central(x, y, s, L, error), sides

    def _step(
        self, data: ConeData, barriers: Barriers, at: Central, sides: Point
    ) -> tuple[Tensor, Tensor, Tensor]:
        engine = self.model.engine(at.x.is_cpu).trying(Attempt(strict=False))
        u, dy, _ = engine.solve_kkt(*self.model_at(data, at), *sides)
        dx, z = u.split([self.pattern.n, self._width], 1)
        ds = scatter_add(torch.zeros_like(dy[:1]), self._rows, at.L * gather(z, self._columns))
        primal = barriers.inverse_max_step(at.s, ds, in_dual=False)
        dual = barriers.inverse_max_step(at.y, dy, in_dual=True)
        length = STEP_FRACTION / primal.maximum(dual).clamp(min=STEP_FRACTION)
        return at.x.addcmul(length, dx), at.y.addcmul(length, dy), at.s.addcmul(length, ds)

    def _transposed_times(self, L: Tensor, v: Tensor) -> Tensor:
        return scatter_add(v.new_zeros(1, self._width), self._columns, L * gather(v, self._rows))
