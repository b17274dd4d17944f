"""A layer's problem at given inputs, in the scaled units in which candidates are judged."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from optlayers._call.inputs import bind
from optlayers._conic.matvec import objectives
from optlayers._conic.operators import Dense
from optlayers._conic.scaled import initial_weight, scale
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch.normal_equations import fits
from optlayers._support.batches import finite, norm_2
from optlayers.errors import name_samples
from optlayers.layer import ConvexLayer
from optlayers.solution import Solution

Candidate = Solution | Sequence[Tensor]

_RANK = 1e-10  # smaller singular values of a scaled matrix count as zero


class Instance:
    """A flat batch of cone programs. `root` is √ω, which makes x√ω and y/√ω of like `size`."""

    def __init__(self, layer: ConvexLayer, inputs: Sequence[Any]) -> None:
        self.program, self.pattern = layer._program, layer._program.pattern.unrotated
        self.batch = bind(self.program.parameters, inputs, {})
        self.values = self.batch.flatten()
        self.program.check(self.values, self.batch.shape)
        self.data = self.program.pattern.rotate_data(self.program.cone_data(self.values))
        if (invalid := ~finite(*self.data).expand(self.batch.size, 1)).any():
            where = name_samples(invalid, self.batch.shape)
            raise ValueError(
                f"An input, or a function of the inputs, is NaN or infinite in {where}."
            )
        # Weights that were trained for one scaling must not meet another when an entry is zero.
        self.problem = problem = scale(self.pattern, self.data, smooth=True)
        weight = initial_weight(problem)
        # Samples that share their weight can share ADMM's factorization.
        self.weight = weight[:1] if (weight == 1).all() and len(weight) else weight
        self.root = self.weight.sqrt()
        self.sides = join(problem.q / self.root, problem.minus_b * self.root)
        self.size = norm_2(self.sides) + (norm_2(self.sides) == 0)

    def objectives(self, point: Point) -> tuple[Tensor, Tensor]:
        """The primal and the dual objective of the cone program, at a scaled point."""
        return objectives(self.pattern, self.data, self.problem.scaling.undo(point))

    def value(self, objective: Tensor) -> Tensor:
        """An objective of the cone program as a value of the user's."""
        return self.batch.output(self.program.value(self.values, objective))

    def point(self, candidate: Candidate) -> Point:
        """A candidate as a scaled point."""
        if not isinstance(candidate, Solution):
            return self._complete(self._flatten(candidate))
        shapes = [(*self.batch.shape, size) for size in (self.pattern.n, self.pattern.m)]
        if candidate._point is None or [part.shape for part in candidate._point] != shapes:
            raise ValueError("The Solution is not of this layer, or not of inputs of this shape.")
        flat = (part.reshape(self.batch.size, part.shape[-1]) for part in candidate._point)
        return self.problem.scaling.apply(Point(*flat))

    def stationary(self, point: Point) -> Point:
        """The nearest point with Px + q + A'y = 0 that has y's projection on all inequalities."""
        point, (n, m) = point._replace(y=self.problem.project(point.y)), self._sizes
        if not fits(n, m):
            return point
        free = n + self.pattern.cones.zero
        inverse = torch.linalg.pinv(self._linear_conditions()[:, :n, :free], rtol=_RANK)
        change = pad(Dense(inverse).times(self.problem.gradient(*point)), (0, n + m - free))
        return Point(*(join(*point) - change).split([n, m], 1))

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.pattern.n, self.pattern.m

    def _linear_conditions(self) -> Tensor:
        """The matrix in (x, y) of the stationarity condition and of the equalities."""
        P, A = self.problem.P.dense(), self.problem.A.dense()
        equalities = pad(A[:, : self.pattern.cones.zero], (0, self.pattern.m))
        return join(join(P, A.mT, axis=2), equalities)

    def _flatten(self, variables: Sequence[Tensor]) -> Tensor:
        wanted = [(*self.batch.shape, *output.shape) for output in self.program.outputs]
        if isinstance(variables, Tensor) or [tuple(v.shape) for v in variables] != wanted:
            raise ValueError(
                f"A candidate is a Solution, or a tuple like the layer's output: shapes {wanted}."
            )
        pairs = zip(variables, self.program.outputs, strict=True)
        cast = [v.to(torch.complex128 if out.is_complex else torch.float64) for v, out in pairs]
        return _real_rows(cast, self.batch.size)

    def _complete(self, given: Tensor) -> Point:
        """The point with these outputs, whose other entries best meet the linear conditions."""
        (n, m), zero = self._sizes, self.pattern.cones.zero
        if not fits(n + m, n + zero):
            raise ValueError("This problem is too large to complete a candidate: pass a Solution.")
        basis = pad(torch.eye(n + m, dtype=given.dtype, device=given.device), (0, 0, 1, 0))
        read = _real_rows(self.program.variables(*basis.split([n, m], 1)), len(basis))
        # Outputs are linear in (x, y), but for a geometric program's, which are exponentials.
        read, given = (
            part.where(read[0] == 0, part.where(read[0] != 0, 1).log()) for part in (read, given)
        )
        write = torch.linalg.pinv(read[1:])
        units = join(self.problem.scaling.column, self.problem.scaling.row)
        unseen = (basis[1:] - read[1:] @ write) * units[:, None] / units[..., None]

        conditions, known = self._linear_conditions(), given @ write / units
        fill = unseen @ torch.linalg.pinv(conditions @ unseen, rtol=_RANK)
        loose = (unseen - fill @ conditions @ unseen).abs().amax((0, 2)) > 1e-6
        if loose[:n].any() or loose[n + zero :].any():
            raise ValueError(
                "The layer's variables do not determine the rest of a candidate. List the other "
                "variables and the inequalities' dual variables too, and write an atom other than "
                "a square (a norm, say) as a constraint on a variable of your own. Or pass a "
                "Solution."
            )
        sides = join(self.problem.q, self.problem.minus_b[:, :zero])
        residual = Dense(conditions).times(known) + sides
        return Point(*(known - Dense(fill).times(residual)).split([n, m], 1))


def join(*parts: Tensor, axis: int = 1) -> Tensor:
    """Concatenate tensors, of which some may be shared by the batch."""
    batch = next((len(part) for part in parts if len(part) != 1), 1)
    return torch.cat([part.expand(batch, *part.shape[1:]) for part in parts], axis)


def _real_rows(parts: Sequence[Tensor], batch: int) -> Tensor:
    real = (
        torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in parts
    )
    return torch.cat([part.reshape(batch, -1) for part in real], 1)
