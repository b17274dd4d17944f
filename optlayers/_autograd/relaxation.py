"""An infeasible program, solved with its constraints shifted by the least 2-norm that will do.

That takes two programs, and its derivative is the chain of theirs. The first finds the shift,

    minimize ‖δ‖²/2  subject to  b + δ - Ax in K,

and the second is the given program with b + δ. That has no interior, so where it merely touches a
curved cone it has no multipliers. Facial reduction restores them: each of its slacks s lies in the
face of K that the first program's multiplier exposes, which for the Jacobian D of Π says Ds = 0.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from optlayers._autograd import implicit
from optlayers._conic.barriers import Barriers
from optlayers._conic.cones.product import Product
from optlayers._conic.matvec import A_times, A_transposed_times, P_times, gather, scatter_add
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.backend import Backend
from optlayers._support.batches import beside, choose, divide, norm_inf
from optlayers._support.torch_internals import as_list
from optlayers.errors import GradientWarning, name_samples, warn
from optlayers.settings import Settings

NOISE = 1e-6  # a multiplier, or an eigenvalue of one, this far below the largest exposes no face
FAINT_ROW = 1e-2  # over the cone's size
RUNAWAY = 1e5  # the terms of A'y, over those of the objective's slope
REMEMBERED = 8  # sets of reduced cones whose second programs are kept


class Relaxed(NamedTuple):
    """A whole batch's points and shifts, which mean something only where `solved` is true."""

    point: Point
    shift: Tensor
    solved: Tensor


class Relaxation:
    """Relaxes batches of one pattern. `rows` are those that may be shifted."""

    def __init__(self, pattern: Pattern, rows: np.ndarray, settings: Settings) -> None:
        self._given, self._rows = pattern, rows
        pattern = pattern.unrotated
        shifts = pattern.n + np.arange(len(rows))
        A = np.r_[pattern.A_rows, rows], np.r_[pattern.A_columns, shifts]
        self._first = Backend(
            Pattern(
                pattern.n + len(rows),
                pattern.cones,
                shifts,
                shifts,
                *A,
                blocks=_blocks(pattern, len(rows)),
            ),
            settings,
        )
        self._second = lru_cache(REMEMBERED)(lambda cones: _OnFace(pattern, cones, settings))

    def solve(self, data: ConeData, chosen: Tensor, batch_shape: Sequence[int]) -> Relaxed:
        """Relax the samples in a mask. The data of the others must be finite."""
        data = self._given.rotate_data(data)
        pattern, ones = self._given.unrotated, data.q.new_ones(1, len(self._rows))
        first = ConeData(
            ones, data.q.new_zeros(1, self._first.pattern.n), beside(data.A, -ones), data.b
        )
        (both, y), chosen = _solve(self._first, first, chosen, batch_shape)
        x, moves = both.split([pattern.n, len(self._rows)], 1)
        shift = scatter_add(y.new_zeros(1, pattern.m), self._rows, moves)
        b, cone = data.b + shift, Product(pattern.cones, y)
        s = b - A_times(pattern, data.A, x)
        b = b + cone.project(-s.detach())  # what the first solve left of the infeasibility

        size = cone.pool(y.detach().abs())
        exposed = (size > NOISE * norm_inf(size)) & chosen[:, None]
        curved = np.array(as_list(exposed.any(0)), bool)[pattern.cones.starts[:-1]]
        second = self._second(tuple(np.flatnonzero(curved).tolist()))
        shifted = second.data(data._replace(b=b), y, s, exposed)
        point, solved, doubtful = second.solve(shifted, chosen, batch_shape)
        if (left := chosen & ~solved).any():  # a slightly larger shift leaves an interior
            wider = data._replace(b=b + NOISE * shift)
            other, late, _ = self._second(()).solve(wider, left, batch_shape)
            point, solved = choose(late[:, None], other, point), solved | late
            shift, doubtful = shift + NOISE * shift * late[:, None], doubtful | late
        if point.x.requires_grad and doubtful.any():
            message = (
                f"The derivative of {name_samples(doubtful, batch_shape)} may be wrong: the "
                "relaxed constraints only just touch, and have no multipliers of a moderate size."
            )
            warn(GradientWarning, message, doubtful)
        return Relaxed(self._given.rotate_point(point), shift, solved)


class _OnFace:
    """The second program. The slack e of some curved cones is a variable, with De = 0."""

    def __init__(self, pattern: Pattern, cones: tuple[int, ...], settings: Settings) -> None:
        starts, zero, none = pattern.cones.starts, pattern.cones.zero, np.zeros((2, 0), int)
        members = [np.arange(starts[i], starts[i + 1]) for i in cones]
        reduced = np.concatenate([none[0], *members])
        blocks = [np.reshape(np.meshgrid(rows, rows), (2, -1)) for rows in members]
        self._D_rows, D_columns = np.concatenate([none, *blocks], 1)
        self._within = np.full(pattern.m, -1)  # each reduced row's place in its cone
        for rows in members:
            self._within[rows] = rows - rows[0]
        self._self_dual = starts[len(pattern.cones.second_order + pattern.cones.semidefinite)]
        self._probes = self._within[D_columns]

        # After the equalities come Ax + e = b and De = 0, and e takes the slack's place in K.
        count, e = len(reduced), np.arange(len(reduced))
        self._rows = np.r_[np.arange(zero), np.arange(zero, pattern.m) + 2 * count]
        self._rows[reduced] = zero + e
        i, j = np.searchsorted(reduced, [self._D_rows, D_columns])
        rows = np.r_[self._rows[pattern.A_rows], zero + e, reduced + 2 * count, zero + count + i]
        columns = np.r_[pattern.A_columns, pattern.n + np.r_[e, e, j]]
        larger = replace(pattern.cones, zero=zero + 2 * count)
        whole = Pattern(
            pattern.n + count,
            larger,
            pattern.P_rows,
            pattern.P_columns,
            rows,
            columns,
            blocks=_blocks(pattern, count),
        )
        self._cones, self._n, self._count = pattern.cones, pattern.n, count
        self._backend = Backend(whole, settings)

    def solve(
        self, data: ConeData, chosen: Tensor, batch_shape: Sequence[int]
    ) -> tuple[Point, Tensor, Tensor]:
        """As `_solve`, in the given program's terms, and whose multipliers have run off."""
        point, solved = _solve(self._backend, data, chosen, batch_shape)
        pattern, (x, y) = self._backend.pattern, (part.detach().abs() for part in point)
        slope = norm_inf(P_times(pattern, data.P.detach().abs(), x) + data.q.detach().abs())
        terms = norm_inf(A_transposed_times(pattern, data.A.detach().abs(), y))
        own = Point(point.x[:, : self._n], gather(point.y, self._rows))
        return own, solved, divide(terms, slope)[:, 0] > RUNAWAY

    def data(self, data: ConeData, y: Tensor, s: Tensor, exposed: Tensor) -> ConeData:
        """From the shifted data, the first program's y and s, and the rows in which D counts."""
        if not self._count:
            return data
        cone, within = Product(self._cones, y), torch.as_tensor(self._within, device=y.device)
        is_self_dual = torch.arange(len(within), device=y.device) < self._self_dual
        y_size, s_size = (cone.pool(part.detach().abs()) for part in (y, s))
        y = y * divide(s_size, y_size).clamp(min=1)  # so D's eigenvalues are zero or far from it
        # In a self-dual cone y alone names the face. Its s may lie in a smaller one by chance.
        nudge = NOISE * y_size.maximum(s_size) * Barriers(self._cones, y).centre
        v = y - torch.where(is_self_dual, nudge, s)
        units = within == torch.arange(self._within.max() + 1, device=y.device)[:, None, None]
        columns = cone.jacobian(v)((units & exposed).to(v))
        # A row of D that is only noise would be scaled up into a constraint. The others span it.
        counts = norm_inf(columns.detach().permute(1, 2, 0))[..., 0] > FAINT_ROW / len(units)
        D, ones = (columns * counts)[self._probes, :, self._D_rows].T, v.new_ones(1, self._count)
        A = beside(data.A, ones, -ones, D)
        # On the face, e + y is in a self-dual cone just when e is, and it can be in the interior.
        room = pad(y.detach() * (exposed & (within >= 0) & is_self_dual), (2 * self._count, 0))
        b = scatter_add(room, self._rows, data.b)
        return ConeData(data.P, pad(data.q, (0, self._count)), A, b)


def _blocks(pattern: Pattern, added: int) -> tuple[int, ...]:
    """The variables that are added to a program are a block of their own."""
    return (*pattern.blocks, pattern.n) if added else pattern.blocks


def _solve(
    backend: Backend, data: ConeData, chosen: Tensor, batch_shape: Sequence[int]
) -> tuple[Point, Tensor]:
    """A whole batch's point, zero but in the chosen samples, and which of those it solves."""
    data = data._replace(q=data.q.expand(len(chosen), -1))
    x, y = (data.q.new_zeros(len(chosen), size) for size in (backend.pattern.n, backend.pattern.m))
    solved = chosen.clone()
    if chosen.any():
        found, _ = backend.solve(data.select(chosen), None, (int(chosen.sum()),))
        solved[chosen] = good = ~backend.failed(found.info)
        x[solved], y[solved] = found.x[good], found.y[good]
    return Point(*implicit.attach(backend.handle, batch_shape, *data, x, y)), solved
