"""Moves b so that constraints which agree only up to its rounding agree exactly."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from optlayers._conic.cones import project_onto_dual
from optlayers._conic.matvec import A_times
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.base import Engine
from optlayers._support.batches import norm_inf

_NOISE = 1e-14  # of a row's terms


class Consistency:
    """Solves minimize ‖e‖²/2 subject to b + |b|∘e - Ax in K, with an e for each linear row."""

    def __init__(self, pattern: Pattern, make_engine: Callable[[Pattern], Engine]) -> None:
        self._pattern, n = pattern, pattern.n
        self._rows = rows = pattern.cones.zero + pattern.cones.nonnegative
        e = n + np.arange(rows)
        A_rows, A_columns = np.r_[pattern.A_rows, :rows], np.r_[pattern.A_columns, e]
        places = {"P_rows": e, "P_columns": e, "A_rows": A_rows, "A_columns": A_columns}
        self._engine = make_engine(replace(pattern, n=n + rows, blocks=(0,), **places))

    def shifted(self, data: ConeData, allowed: float) -> ConeData:
        """The data, with the nearest feasible b where that is within the allowed relative error."""
        pattern, rows, batch = self._pattern, self._rows, data.batch
        A, b = data.A.expand(batch, -1), data.b.expand(batch, -1)
        elastic = torch.cat([A, -b[:, :rows].abs()], 1)
        cost = b.new_ones(1, rows), b.new_zeros(batch, pattern.n + rows)
        x = self._engine.solve(ConeData(*cost, elastic, b)).x[:, : pattern.n]
        violation = project_onto_dual(pattern.cones, A_times(pattern, A, x) - b)[:, :rows]
        # Rows with a b of zero hold only up to the solver's error, and must stay as they are.
        violation = violation * (b[:, :rows] != 0)
        terms = A_times(pattern, A.abs(), x.abs())[:, :rows]
        excess = (violation.abs() - allowed * b[:, :rows].abs() - _NOISE * terms).clamp(min=0)
        return data._replace(
            b=b + pad(violation, (0, pattern.m - rows)).where(norm_inf(excess) == 0, 0)
        )
