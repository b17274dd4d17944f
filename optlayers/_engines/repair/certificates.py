"""A second test of a certificate, with each cone in the certificate's own units.

An engine tests membership of a cone up to the cone's largest entry. If the entries differ widely,
that passes a ray which proves nothing.
"""

import numpy as np

from optlayers._conic.constants import RAY_MARGIN, RAY_TOLERANCE
from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair import rays
from optlayers._engines.repair.structure import Structure, norm_inf, ratio

_NOISE_LEVELS = 0.0, 1e-14, 1e-11, 1e-8  # entries below these fractions of their cone are cleared
_TOLERANCE = 100 * RAY_TOLERANCE


def holds(
    structure: Structure, data: ConeData, ray: np.ndarray, infeasible: np.ndarray, rounding: float
) -> np.ndarray:
    """Whether y proves the `infeasible` samples so, and x is a ray of descent for the others."""
    n, proved = structure.n, np.zeros(len(ray), bool)
    K, c = structure.conditions(data, np.zeros((len(ray), structure.m)))
    ray = np.nan_to_num(ray) * ((np.arange(ray.shape[1]) >= n) == infeasible[:, None])
    for noise in _NOISE_LEVELS:
        ray[~proved, n:] = _cleared(structure, ray[~proved, n:], noise)
        image, terms = structure.times(K, ray), structure.times(abs(K), abs(ray))
        s = np.where(abs(image[:, n:]) > _TOLERANCE * terms[:, n:], -image[:, n:], 0)
        error = np.maximum(
            norm_inf(ratio(image[:, :n], terms[:, :n])), _distance(structure, s, ray[:, n:])
        )
        gain = np.where(infeasible, 1, -1) * (c * ray).sum(1)
        margin = max(RAY_MARGIN / 2, rounding) * abs(c * ray).sum(1)
        proved |= (error[:, 0] <= _TOLERANCE) & (gain > margin)
        if proved.all():
            break
    return proved & rays.are_exact(structure, data, ray * proved[:, None], infeasible)


def _cleared(structure: Structure, v: np.ndarray, noise: float) -> np.ndarray:
    return np.where(abs(v) > noise * structure.by_cone(np.maximum, abs(v)), v, 0)


def _distance(structure: Structure, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far s is from K, or y from its dual, relative to each cone. One of them is zero."""
    automorphisms = structure.automorphisms
    turn = automorphisms.balancing(abs(s), abs(s), abs(y), abs(y))
    s, y = automorphisms.on_slack(turn, s), automorphisms.on_multiplier(turn, y)
    outside = abs(structure.project(y) - y) + abs(structure.project(-s))
    return norm_inf(ratio(outside, structure.by_cone(np.maximum, abs(s) + abs(y))))
