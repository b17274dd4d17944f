"""Tells a minimizer from a point that has run so far that the objective's slope underflows.

A loss such as exp(-x) has no minimizer, yet far enough out every residual is zero in float64.
"""

import numpy as np
import torch

from optlayers._conic.constants import FAINT_SLOPE
from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair import pivoted
from optlayers._engines.repair.frame import Frame
from optlayers._engines.repair.structure import Structure, norm_inf

_FAINT = 1e-12  # of its cone's largest multiplier
_VANISHED = 1e-80  # likewise: about the range of the automorphisms
_ROUNDING, _MOST_MOVE = 2e-16, 1e-5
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


def is_adrift(structure: Structure, data: ConeData, z: np.ndarray) -> np.ndarray:
    """Whether the dual residual, or its rounding, would move the argument of a faint exp.

    A combination of variables that runs off stops where its slope is lost among the other terms.
    """
    n, r = structure.n, structure.automorphisms.exponential
    y, b = abs(z[:, n:]), np.broadcast_to(data.b.numpy(), (len(z), structure.m))
    energy = (abs(y * b).sum(1) + abs(z[:, :n] * data.q.numpy()).sum(1))[:, None]
    is_plain = ~np.isin(r + 1, structure.given.A_rows) & (b[:, r + 1] > 0)  # no perspective
    noise = FAINT_SLOPE * np.maximum(norm_inf(y), norm_inf(data.q.numpy()))
    faint = is_plain & (y[:, r + 2] > noise) & (y[:, r] * b[:, r + 1] < FAINT_SLOPE * energy)
    adrift, samples = np.zeros(len(z), bool), np.flatnonzero(faint.any(1))
    if not len(samples) or not pivoted.fits(structure):
        return adrift
    some = data.select(torch.from_numpy(samples))
    frame = Frame.at(structure, some, z[samples])
    v, least = frame.z[:, n:] - frame.s, pivoted.REGULARIZATIONS[1]
    noise = _ROUNDING * np.random.default_rng(0).standard_normal(n) * frame.size[:, :n]
    slope = np.hstack([frame.residual[:, :n] + noise, 0 * v])
    step = pivoted.System(structure, frame.conditions.K, v, least).solve(slope)
    step[:, n:] = 0
    K, _ = structure.conditions(some, np.zeros(v.shape))
    moves = abs(structure.times(K, frame.units.restore(step))[:, n + r])
    adrift[samples] = (faint[samples] & (moves > _MOST_MOVE * b[samples][:, r + 1])).any(1)
    return adrift


def hides_objective(
    structure: Structure, data: ConeData, z: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the duality gap rivals the cost, and whether x is so large that this error does."""
    n = structure.n
    K, c = structure.conditions(data, np.zeros((len(z), structure.m)))
    x = z * (np.arange(z.shape[1]) < n)
    terms = (abs(x) * structure.times(abs(K), abs(x))).sum(1)
    curvature = (x * structure.times(K, x)).sum(1)
    gap = abs(curvature + (c * (2 * x - z)).sum(1))
    objective = abs(curvature) + abs(c * z).sum(1)
    least = np.where(c[:, :n].any(1), 1e-3 * objective, np.inf)
    return gap > least, error * terms > least
