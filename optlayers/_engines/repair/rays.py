"""Tells a certificate from a solution so large that it looks like one.

Two times of 1.7e12 milliseconds that lie 2 apart give a ray whose residual is 1e-12 of its terms,
although the problem has a solution. A true ray can be corrected until only rounding is left.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq

from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair.structure import Structure, ratio

_ROUNDING = 1e-14  # of a condition's terms
_TIGHT = 1e-9  # an inequality that holds by less than this fraction of its terms is an equality
_MOST_CHANGE = 0.5  # of an entry, which so keeps its sign
_MOST_WORK = 1e9


def are_exact(
    structure: Structure, data: ConeData, ray: np.ndarray, infeasible: np.ndarray
) -> np.ndarray:
    """Whether each ray lies near one that holds up to rounding. Only linear rows are judged."""
    n, index = structure.n, np.arange(ray.shape[1])
    K, _ = structure.conditions(data, np.zeros((len(ray), structure.m)))
    ray = np.nan_to_num(ray) * ((index >= n) == infeasible[:, None])
    terms = structure.times(abs(K), abs(ray))
    error = ratio(structure.times(K, ray), terms)
    is_inequality, is_curved = index >= n + structure.cones.zero, index >= n + structure.linear
    is_tight = (terms > 0) & ~is_curved & ~(is_inequality & (error < -_TIGHT))
    faults = is_tight & (np.where(is_inequality, error, abs(error)) > _ROUNDING)
    exact = np.ones(len(ray), bool)
    for k in np.flatnonzero(faults.any(1) & ~(ray * is_curved).any(1)):
        rows, columns = np.flatnonzero(is_tight[k]), np.flatnonzero(ray[k])
        if len(rows) * len(columns) * min(len(rows), len(columns)) <= _MOST_WORK:
            shares = ratio(K[k] * ray[k, structure.columns], terms[k, structure.rows])
            exact[k] = _can_correct(_dense(structure, shares, rows, columns))
    return exact


def _dense(
    structure: Structure, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    side = structure.n + structure.m
    whole = sp.csr_array((entries, (structure.rows, structure.columns)), (side, side))
    return whole[rows][:, columns].toarray()


def _can_correct(shares: np.ndarray) -> bool:
    """Whether small relative changes of the entries make each row of their shares sum to zero."""
    change = lstsq(shares, shares.sum(1), cond=_ROUNDING)[0]
    return bool(abs(change).max() <= _MOST_CHANGE)
