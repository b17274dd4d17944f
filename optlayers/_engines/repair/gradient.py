"""The gradient's linear system, in the units of the solution, with a componentwise test."""

import numpy as np
import torch

from optlayers._conic.constants import KKT_AIM, KKT_GOAL, KKT_TOLERANCE
from optlayers._conic.standard_form import ConeData, Point
from optlayers._engines.base import Engine
from optlayers._engines.repair import pivoted
from optlayers._engines.repair.frame import Frame
from optlayers._engines.repair.refinement import refine
from optlayers._engines.repair.sizes import measure
from optlayers._engines.repair.structure import Conditions, Structure, norm_inf, ratio

_WEAK = 1e-11  # a weakly active constraint has both s and y below this fraction of its size
_NOISE_WEIGHT = 1e-8  # which brings rounding to a hundredth of the tolerance
_TILT = 1e-7  # of a condition's terms
_SECOND_TILT = 1e-2  # of the first, which leaves it above `_WEAK`
_LEAST_SLOPE = 1e-2  # of the usual size; the drift of a smaller slope is measured against this
_NOISE = 1e-10  # of the largest entry of x, or of y
_UNSOLVED_WEIGHT = 1e-2  # which turns the 1e-4 that a gradient may be off into the tolerance


def at_solution(
    structure: Structure, engine: Engine, data: ConeData, z: np.ndarray, g: np.ndarray, aim: float
) -> tuple[np.ndarray, np.ndarray]:
    """(u, w) for the right side g, and each sample's error. Points are refined to the aim."""
    uw, error = _near_point(structure, engine, data, z, g, aim)
    # Entries that should be zero can hold noise which makes rows look active that cannot all be.
    cleared = np.hstack([v * (abs(v) > _NOISE * norm_inf(v)) for v in np.hsplit(z, [structure.n])])
    if len(left := np.flatnonzero((error > KKT_TOLERANCE) & (cleared != z).any(1))):
        some = data.select(torch.from_numpy(left))
        found, reached = _near_point(structure, engine, some, cleared[left], g[left], aim)
        better = reached <= KKT_AIM
        uw[left[better]], error[left[better]] = found[better], reached[better]
    return uw, error


def _near_point(
    structure: Structure, engine: Engine, data: ConeData, z: np.ndarray, g: np.ndarray, aim: float
) -> tuple[np.ndarray, np.ndarray]:
    frame, n = Frame.at(structure, data, z), structure.n
    # A part that is too small to show in the answer can still have a large derivative.
    if (rough := frame.errors.max(1) > KKT_TOLERANCE).any():
        some = data.select(torch.from_numpy(rough))
        z[rough] = refine(structure, engine, some, z[rough], aim, KKT_TOLERANCE, np.inf).z
        frame = Frame.at(structure, data, z)
    if not (tilt := _tilt(frame, g)).any():
        return _differentiate(frame, engine, g)
    uw, error = _differentiate(_tilted(structure, engine, data, z, tilt, aim), engine, g)
    if structure.cones.curved_sizes:
        # Beside a curved cone the slope can itself move with the tilt, as that of |x|^1.75 does.
        at = np.flatnonzero(tilt.any(1))
        some = data.select(torch.from_numpy(at))
        nearer = _tilted(structure, engine, some, z[at], _SECOND_TILT * tilt[at], aim)
        other, reached = _differentiate(nearer, engine, g[at])
        usual = norm_inf((g * frame.units.unit**2)[at, :n])
        size = np.maximum(norm_inf(uw[at, :n]), _LEAST_SLOPE * usual)
        drift = ratio(norm_inf((uw[at] - other)[:, :n]), size)[:, 0]
        error[at] = np.maximum(error[at], _UNSOLVED_WEIGHT * drift * (reached <= KKT_TOLERANCE))
    return uw, error


def _weakly_active(frame: Frame) -> np.ndarray:
    structure, n = frame.units.structure, frame.units.structure.n
    return structure.by_cone(np.maximum, abs(frame.z[:, n:] - frame.s)) <= _WEAK * frame.size[:, n:]


def _tilt(frame: Frame, g: np.ndarray) -> np.ndarray:
    """A small change of q along g, where several rows are weakly active, and otherwise zero.

    Which of those rows can be active together shows only when the problem is moved off the kink.
    """
    structure, n = frame.units.structure, frame.units.structure.n
    at_kink = _weakly_active(frame)[:, structure.cones.zero :].sum(1, keepdims=True) > 1
    height = norm_inf((g * frame.units.unit / frame.size)[:, :n])
    return np.where(at_kink & (height > 0), _TILT * g[:, :n] / height, 0)


def _tilted(
    structure: Structure,
    engine: Engine,
    data: ConeData,
    z: np.ndarray,
    tilt: np.ndarray,
    aim: float,
) -> Frame:
    """The frame at the solution for q + tilt, or at z where that solution is not found."""
    moved, z, tilt = np.flatnonzero(tilt.any(1)), z.copy(), tilt.copy()
    some = data._replace(q=data.q + torch.from_numpy(tilt)).select(torch.from_numpy(moved))
    found = refine(structure, engine, some, z[moved], aim, 0.0, np.inf)
    solved = found.errors.max(1) <= aim
    z[moved[solved]], tilt[moved[~solved]] = found.z[solved], 0
    return Frame.at(structure, data._replace(q=data.q + torch.from_numpy(tilt)), z)


def _differentiate(frame: Frame, engine: Engine, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(u, w) for the right side g, both in the user's units, and each sample's error."""
    structure, K, g = frame.units.structure, frame.conditions.K, frame.units.express_right_side(g)
    n = structure.n
    # D is the same for any positive multiple of a cone's point, so all are brought to size one.
    v = frame.z[:, n:] - frame.s
    height = structure.by_cone(np.maximum, abs(v))
    weak = _weakly_active(frame)
    v = np.where(weak, -1.0 * (np.arange(structure.m) < structure.linear), v / height)

    best = _refine_linear_rows(structure, engine, K, v, g, _by_engine(structure, engine, K, v, g))
    error, rough = _error(frame, v, g, best), frame.errors.max(1) / 10
    if not pivoted.fits(structure):
        return frame.units.restore(best), np.maximum(error, rough)
    # A weakly active constraint is taken as inactive, and as active only if that has no solution.
    for at in (v, np.where(weak, -v, v))[: 1 + weak[:, structure.cones.zero :].any()]:
        for regularization in pivoted.REGULARIZATIONS:
            if not len(
                left := np.flatnonzero(error > KKT_GOAL if at is v else error > KKT_TOLERANCE)
            ):
                break
            system = pivoted.System(structure, K[left], at[left], regularization)
            found = system.solve(g[left])
            reached = _error(frame.select(left), at[left], g[left], found)
            # A solution that passes gives way only to a far better one, safely regularized.
            # Else constraints that are redundant but for rounding would be told apart.
            is_far_better = (reached < error[left] / 100) & (
                regularization == pivoted.REGULARIZATIONS[0]
            )
            better = (reached <= KKT_TOLERANCE) & (is_far_better | (error[left] > KKT_TOLERANCE))
            best[left[better]], error[left[better]] = found[better], reached[better]
    return frame.units.restore(best), np.maximum(error, rough)


def _by_engine(
    structure: Structure, engine: Engine, K: np.ndarray, v: np.ndarray, g: np.ndarray
) -> np.ndarray:
    """The engine's solution, through a program that has these matrices and v at its solution."""
    n, y = structure.n, structure.project(v)
    z = np.hstack([np.ones((len(v), n)), y])
    c = -structure.times(K, z)
    c[:, n:] -= y - v
    point, sides = (torch.from_numpy(part).split([n, structure.m], 1) for part in (z, g))
    u, w, _ = engine.solve_kkt(structure.cone_data(Conditions(K, c)), Point(*point), *sides)
    return np.nan_to_num(torch.cat([u, w], 1).numpy(), nan=0, posinf=0, neginf=0)


def _refine_linear_rows(
    structure: Structure,
    engine: Engine,
    K: np.ndarray,
    v: np.ndarray,
    g: np.ndarray,
    uw: np.ndarray,
) -> np.ndarray:
    """A step of iterative refinement on the active linear rows alone, kept if it solves them.

    A variable whose condition has only tiny terms has a huge unit. The engine's residual in its
    rows is then nothing beside w, and yet shows in the user's u.
    """
    rows = np.arange(structure.m)
    active = (rows < structure.cones.zero) | ((rows < structure.linear) & (v > 0))
    chosen = np.hstack([np.zeros((len(v), structure.n), bool), active])
    before = (g - structure.times(K, uw)) * chosen
    if not before.any():
        return uw
    refined = uw + _by_engine(structure, engine, K, v, before)
    after = (g - structure.times(K, refined)) * chosen
    return np.where(norm_inf(after) < norm_inf(before) / 100, refined, uw)


def _error(frame: Frame, v: np.ndarray, g: np.ndarray, uw: np.ndarray) -> np.ndarray:
    """The componentwise residual. Clears the noise that uw has in inactive rows."""
    structure, K, n = frame.units.structure, frame.conditions.K, frame.units.structure.n
    D = structure.product.jacobian(torch.from_numpy(v))
    uw[:, n:] *= structure.by_cone(np.maximum, abs(D(torch.from_numpy(v)).numpy())) > 0
    residual, w = structure.times(K, uw) - g, uw[:, n:]
    rows, pull = (D(torch.from_numpy(part)).numpy() for part in (residual[:, n:], w))
    residual[:, n:] = rows + (pull - w)
    unit = frame.units.unit
    terms = (
        unit
        * measure(
            structure, structure.scaled(Conditions(K, g), 1 / unit), uw * unit, is_point=False
        ).terms
    )
    # In a linear row w cancels exactly. It may hide only rounding noise in u.
    curved = structure.linear
    terms[:, n : n + curved] += _NOISE_WEIGHT * abs(w[:, :curved])
    terms[:, n + curved :] += structure.by_cone(np.maximum, abs(w))[:, curved:]
    # Along a very flat direction the terms are huge, and would hide a part of g left unsolved.
    unsolved = ratio(norm_inf(residual[:, :n]), norm_inf(g))
    error = np.maximum(norm_inf(residual / terms), _UNSOLVED_WEIGHT * unsolved)
    return np.nan_to_num(error[:, 0], nan=np.inf)
