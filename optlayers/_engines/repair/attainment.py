"""Tells a minimizer from a point that has run so far that the objective's slope underflows.

A loss such as exp(-x) has no minimizer, yet far enough out every residual is zero in float64.
"""

import numpy as np

from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair.structure import Structure, norm_inf

_FAINT = 1e-12  # of its cone's largest multiplier
_VANISHED = 1e-80  # likewise: about the range of the automorphisms
_ASTRAY = 1e60  # an x so large, beside a multiplier of zero, has been chasing it


def has_run_off(structure: Structure, data: ConeData, z: np.ndarray) -> np.ndarray:
    """Whether some variable is held in place by nothing but a slope that is faint and unopposed."""
    n, automorphisms, y = structure.n, structure.automorphisms, abs(z[:, structure.n :])
    largest, exponential = structure.by_cone(np.maximum, y), automorphisms.exponential
    is_astray = norm_inf(z[:, :n]) > _ASTRAY
    is_slope = automorphisms.sides & ((y > 0) | is_astray) & (y < _VANISHED * largest)
    # Only the slope of exp is never rounding noise, however faint.
    is_slope[:, exponential] = (y < _FAINT * largest)[:, exponential]
    if not is_slope.any():
        return np.zeros(len(z), bool)
    K, c = structure.conditions(data, np.zeros(y.shape))
    slopes = np.where(is_slope, np.maximum(y, _VANISHED * largest), 0)
    faint = structure.times(abs(K), np.hstack([np.zeros((len(z), n)), slopes]))
    terms, residual = structure.times(abs(K), abs(z)) + abs(c), abs(structure.times(K, z) + c)
    loose = (terms < 0.5 * faint) | ((terms < 1.5 * faint) & (residual > 0.5 * terms))
    # An equality holds a variable too, if it has no other that is loose.
    index, places = np.arange(z.shape[1]), 1.0 * (K != 0)
    is_equality = (n <= index) & (index < n + structure.cones.zero)
    while True:
        holds = is_equality & (structure.times(places, loose) == 1)
        if not holds.any():
            return loose.any(1)
        loose &= structure.times(places, holds) == 0


def hides_objective(
    structure: Structure, data: ConeData, z: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Whether x is so large that the duality gap, or a dual error this small, rivals the cost."""
    n = structure.n
    K, c = structure.conditions(data, np.zeros((len(z), structure.m)))
    x = z * (np.arange(z.shape[1]) < n)
    terms = (abs(x) * structure.times(abs(K), abs(x))).sum(1)
    curvature = (x * structure.times(K, x)).sum(1)
    gap = abs(curvature + (c * (2 * x - z)).sum(1))
    objective = abs(curvature) + abs(c * z).sum(1)
    return c[:, :n].any(1) & (gap + error * terms > 1e-3 * objective)
