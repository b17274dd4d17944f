"""Tells a minimizer from a point that has run so far that the objective's slope underflows.

A loss such as exp(-x) has no minimizer, yet far enough out every residual is zero in float64.
"""

import numpy as np

from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair.structure import Structure

_VANISHED = 1e-80  # of its cone's largest multiplier: about the range of the automorphisms


def has_run_off(structure: Structure, data: ConeData, z: np.ndarray) -> np.ndarray:
    """Whether some variable is held in place by nothing but a slope that has vanished."""
    n, automorphisms, y = structure.n, structure.automorphisms, abs(z[:, structure.n :])
    is_slope = automorphisms.sides & (y > 0)
    is_slope[:, automorphisms.exponential] = True
    bound = _VANISHED * structure.by_cone(np.maximum, y)
    vanished = np.where(is_slope & (y < bound), bound, 0)
    if not vanished.any():
        return np.zeros(len(z), bool)
    K, c = map(abs, structure.conditions(data, np.zeros(y.shape)))
    faint = structure.times(K, np.hstack([np.zeros((len(z), n)), vanished]))
    loose = structure.times(K, abs(z)) + c < faint
    # An equality holds a variable too, if it has no other that is loose.
    index, places = np.arange(z.shape[1]), np.sign(K)
    is_equality = (n <= index) & (index < n + structure.cones.zero)
    while True:
        holds = is_equality & (structure.times(places, loose) == 1)
        if not holds.any():
            return loose.any(1)
        loose &= structure.times(places, holds) == 0
