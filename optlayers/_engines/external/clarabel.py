"""A second opinion from Clarabel's interior-point method, on samples that ours left undecided."""

import math
import threading
import time
from dataclasses import replace
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
import torch

from optlayers._conic.cones import Cones
from optlayers._conic.constants import OPTIMAL, STATUS, UNCONVERGED
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Attempt, Engine
from optlayers._engines.external.common import Units, interruptibly, is_panic, verify_external
from optlayers._support import memory
from optlayers.settings import Settings

# Clarabel measures residuals by norms and we entry by entry, so it is asked for all it can give.
# With chordal decomposition it calls a wrong point of SDPLIB's control1 optimal.
TIGHT: dict[str, Any] = {
    "verbose": False,
    "chordal_decomposition_enable": False,
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13),
    **dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-13),
}
# Where it stalls depends on the units and the regularization: (whether in our units, settings).
ATTEMPTS: tuple[tuple[bool, dict[str, Any]], ...] = (
    (True, {}),
    (False, {}),
    (True, {"static_regularization_constant": 1e-12, "max_step_fraction": 0.9}),
    (False, {"static_regularization_constant": 1e-12, "max_step_fraction": 0.9}),
)
POLISH_STEPS = 2000
# Clarabel holds a dense square for each semidefinite cone, in several copies with their indices,
# and ends the process if it cannot.
BYTES_PER_SQUARE_ENTRY = 64


def solve_with_clarabel(
    engine: Engine, data: ConeData, result: Result, settings: Settings
) -> Result:
    """Decide what `UNCONVERGED` samples Clarabel can. `settings.time_limit` is the time left."""
    pattern, deadline = engine.pattern, time.monotonic() + (settings.time_limit or math.inf)
    squares = sum((side * (side + 1) // 2) ** 2 for side in pattern.cones.semidefinite)
    if squares and BYTES_PER_SQUARE_ENTRY * squares > memory.available(torch.device("cpu")):
        return result
    short = replace(settings, max_iterations=POLISH_STEPS)
    polisher = type(engine)(pattern, short)  # type: ignore[call-arg]
    polisher = polisher.trying(Attempt(strict=False, patient=True))
    for sample in (result.info[:, STATUS] == UNCONVERGED).nonzero():
        if found := _decide(polisher, data.select(sample), settings.tolerance, deadline):
            result = result.update(sample, found.by("clarabel"))
    return result


def _decide(polisher: Engine, data: ConeData, tolerance: float, deadline: float) -> Result | None:
    """A verified result for one sample, if an attempt leads to one."""
    pattern = polisher.pattern
    for rescaled, options in ATTEMPTS:
        if time.monotonic() > deadline:
            break
        units = Units.of(pattern, data)
        given = units.express(pattern, data) if rescaled else data
        point = interruptibly(partial(_solve, pattern, given, options, deadline))
        if point is None:
            continue
        found = verify_external(
            pattern, data, units.restore(point) if rescaled else point, tolerance
        )
        if found.info[0, STATUS] in (OPTIMAL, UNCONVERGED) and time.monotonic() < deadline:
            # An interior point stays off the boundary, and the gradient depends on being on it.
            polished = polisher.solve(data, Point(found.x, found.y))
            if polished.info[0, STATUS] == OPTIMAL or found.info[0, STATUS] != OPTIMAL:
                found = polished
        if found.info[0, STATUS] != UNCONVERGED:
            return found
    return None


def _solve(
    pattern: Pattern, data: ConeData, options: dict, deadline: float, abandoned: threading.Event
) -> Point | None:
    """Clarabel's last x and y for one sample, whatever it says of them."""
    P, q, A, b = (part[0].cpu().numpy() for part in data)
    n, m, order = pattern.n, pattern.m, _row_order(pattern.cones)
    P = sp.triu(sp.coo_array((P, (pattern.P_rows, pattern.P_columns)), (n, n)), format="csc")
    A = sp.csr_array((A, (pattern.A_rows, pattern.A_columns)), (m, n))[order].tocsc()
    settings = clarabel.DefaultSettings()
    for name, value in (TIGHT | options | {"max_threads": torch.get_num_threads()}).items():
        setattr(settings, name, value)
    try:
        solver = clarabel.DefaultSolver(P, q, A, b[order], _cones(pattern.cones), settings)
        solver.set_termination_callback(lambda _: abandoned.is_set() or time.monotonic() > deadline)
        solution = solver.solve()
    except BaseException as error:
        if not is_panic(error):
            raise
        return None
    y = np.array(solution.z)[order.argsort()]
    return Point(data.q.new_tensor(solution.x)[None], data.q.new_tensor(y)[None])


def _cones(cones: Cones) -> list:
    cones.require_only(("second_order", "semidefinite", "exponential", "power"), "Clarabel")
    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonnegative),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *map(clarabel.PowerConeT, cones.power),
    ]


def _row_order(cones: Cones) -> np.ndarray:
    """Our rows in Clarabel's order: it takes an upper triangle by columns, and we by rows."""
    order = np.arange(cones.rows)
    start = cones.zero + cones.nonnegative + sum(cones.second_order)
    for side in cones.semidefinite:
        by_columns = np.lexsort(np.triu_indices(side))
        order[start : start + len(by_columns)] = start + by_columns
        start += len(by_columns)
    return order
