"""Points that might be better than a layer's answer, found without its compiler or its solver.

None of them is trusted. Each counts only if the user's own formulas show it to be better.
"""

import functools
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from optlayers._engines.external.common import is_panic
from optlayers.checking.formulas import Arrays, Formulas, structured

CLARABEL = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "time_limit": 20.0}
MOST_UNKNOWNS = 100  # a local search differences the formulas in each of them
LOCAL_STEPS = 15
REACH = 0.5  # of a local search, as a fraction of each entry


def by_clarabel(formulas: Formulas, any_feasible: bool = False) -> Arrays | None:
    """What CVXPY and Clarabel call a solution, or with `any_feasible` a feasible point."""
    problem = formulas.problem
    for variable in formulas.variables:
        variable.save_value(None)
    try:
        if any_feasible:
            problem = cp.Problem(cp.Minimize(1), formulas.conditions)
        options = {"ignore_dpp": True, "canon_backend": cp.SCIPY_CANON_BACKEND, "warm_start": False}
        problem.solve(cp.CLARABEL, gp=formulas.gp, **options, **CLARABEL)
    except BaseException as error:  # CVXPY and Clarabel refuse much that a layer solves
        if not isinstance(error, Exception) and not is_panic(error):
            raise
        return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    values: list[Any] = [
        np.zeros(v.shape) if v.value is None else v.value for v in formulas.variables
    ]
    return [np.asarray(x.toarray() if sp.issparse(x) else x) for x in values]


def farther_out(point: Arrays) -> Iterator[Arrays]:
    """The point doubled, whole or in part. With no minimizer, a solver stops on such a ray."""
    yield [2 * x for x in point]
    for i, x in enumerate(point):
        largest = abs(x) == abs(x).max(initial=0)
        for doubled in (2 * x, np.where(largest, 2 * x, x)):
            yield [*point[:i], doubled, *point[i + 1 :]]


def by_local_search(formulas: Formulas, point: Arrays, sizes: list[float]) -> Arrays | None:
    """SciPy's SLSQP from a feasible point, in units in which its entries and all rows are one.

    So it works where the user's units defeat Clarabel, or CVXPY's cones state another problem.
    """
    counts = [x.size * (1 + np.iscomplexobj(x)) for x in point]
    if sum(counts) > MOST_UNKNOWNS:
        return None
    units = [np.maximum(abs(x), 1e-3 * size) for x, size in zip(point, sizes, strict=True)]

    def moved(step: np.ndarray) -> Arrays:
        parts = np.split(step, np.cumsum(counts)[:-1])
        parts = [z.view(x.dtype).reshape(x.shape) for z, x in zip(parts, point, strict=True)]
        if formulas.gp:
            return [
                x * np.exp(structured(v, z))
                for v, x, z in zip(formulas.variables, point, parts, strict=True)
            ]
        return [
            x + structured(v, u * z)
            for v, x, u, z in zip(formulas.variables, point, units, parts, strict=True)
        ]

    start, scales = formulas(point), formulas.variation(point, [1e-2 * u for u in units]) / 1e-2
    usable = np.isfinite(start) & np.isfinite(scales) & (scales > 0)
    if not usable[0]:
        return None
    start[1:] = 0
    equal, below = usable & formulas.is_equality, usable & ~formulas.is_equality
    below[0] = False

    def scaled(step: np.ndarray) -> np.ndarray:
        return np.nan_to_num((formulas(moved(step)) - start) / scales, nan=1e6).clip(-1e6, 1e6)

    # Steps stay in the null space of the equalities, as SLSQP fails on redundant ones.
    basis = np.eye(sum(counts))
    if equal.any():
        slopes = np.array([(scaled(1e-4 * e) - scaled(-1e-4 * e))[equal] for e in basis])
        basis = scipy.linalg.null_space(slopes.T, rcond=1e-9)
    if not basis.size:
        return None
    rows = functools.cache(lambda z: scaled(basis @ z))
    result = scipy.optimize.minimize(
        lambda z: rows(tuple(z))[0],
        np.zeros(basis.shape[1]),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(-REACH, REACH),
        constraints=[{"type": "ineq", "fun": lambda z: -rows(tuple(z))[below]}] * bool(below.any()),
        options={"maxiter": LOCAL_STEPS, "ftol": 1e-12},
    )
    return moved(basis @ result.x)
