"""Iterative refinement of a point, in its own units, until its componentwise error is rounding.

A round solves for the correction, which is a cone program of the same pattern: the method of
Gleixner, Steffy and Wolter, "Iterative refinement for linear programming" (2016). The program is
magnified until the residual is visible, so each round can settle a part of the problem that the
last one was too coarse to see. Where that stalls, the fault is conditioning rather than units, and
a Newton step with a pivoted factorization is taken instead.
"""

import time
from typing import NamedTuple

import numpy as np
import torch

from optlayers._conic.constants import INFEASIBLE, ITERATIONS, STATUS, UNBOUNDED
from optlayers._conic.standard_form import ConeData, Point
from optlayers._engines.base import Engine
from optlayers._engines.repair import pivoted
from optlayers._engines.repair.frame import Frame
from optlayers._engines.repair.structure import Conditions, Structure, norm_inf

ROUNDING = 1e-15  # a relative residual below this is not worth correcting
_FINISHED = 1e-14
_MOST_ROUNDS = 30
_NEAR = 1e-2  # the error below which Newton's method may be tried
_PATIENCE = 4  # rounds in a row that fail to cut the residual to this fraction:
_PROGRESS = 0.2
# How many times the residual a slack or a multiplier may move in one round: the least is for a
# point that is far off, which the engine must find afresh, and the most for one that is close.
_ROOM = 10.0, 1e4
_LOOSE = 1e-3  # how far the constraints of a correction may disagree, where the inputs are rounded
_LONGEST_STEP = 1e3  # of Newton's method, in sizes of an entry; more means a singular system


class Refined(NamedTuple):
    """The best point of each sample, its primal and dual errors, and the iterations spent."""

    z: np.ndarray
    errors: np.ndarray
    iterations: np.ndarray


def refine(
    structure: Structure,
    engine: Engine,
    data: ConeData,
    z: np.ndarray,
    aim: float,
    rounding: float,
    deadline: float,
) -> Refined:
    """A primal residual within the inputs' `rounding` is left alone, and counts as zero."""
    if rounding:
        engine = engine.trying(engine.attempt._replace(rounding=_LOOSE))
    best = Refined(z.copy(), np.full((len(z), 2), np.inf), np.zeros(len(z)))
    samples, least, stalls = np.arange(len(z)), np.full(len(z), np.inf), np.zeros(len(z), int)
    for _ in range(_MOST_ROUNDS):
        frame = Frame.at(structure, data.select(torch.from_numpy(samples)), z)
        _forgive(frame, rounding)
        better = frame.errors.max(1) < best.errors[samples].max(1)
        best.z[samples[better]] = frame.units.restore(frame.z)[better]
        best.errors[samples[better]] = frame.errors[better]

        residual = np.where(abs(frame.residual) > ROUNDING * frame.size, frame.residual, 0)
        length = norm_inf(np.where(abs(residual) > aim * frame.size, residual, 0))[:, 0]
        stalls = np.where(length < _PROGRESS * least, 0, stalls + 1)
        going = (frame.errors.max(1) > aim) & (stalls <= _PATIENCE) & np.isfinite(length)
        if not going.any() or time.monotonic() > deadline:
            break
        frame = frame._replace(residual=residual).select(going)
        samples, least, stalls = samples[going], np.minimum(least, length)[going], stalls[going]

        z, by_newton = (
            frame.z.copy(),
            (stalls % 2 == 1) & (frame.errors.max(1) < _NEAR) & pivoted.fits(structure),
        )
        if by_newton.any():
            z[by_newton] += _newton_step(frame.select(by_newton), stalls[by_newton], rounding)
            best.iterations[samples[by_newton]] += 1
        if not by_newton.all():
            step, iterations = _correction(
                frame.select(~by_newton), engine, length[going][~by_newton]
            )
            z[~by_newton] += step
            best.iterations[samples[~by_newton]] += iterations
        z = frame.units.restore(z)
    return _finish(structure, data, best, aim) if not rounding and pivoted.fits(structure) else best


def _forgive(frame: Frame, rounding: float) -> None:
    """Only in linear rows: in a cone, rounding beside one entry can be the whole of another."""
    structure = frame.units.structure
    linear = slice(structure.n, structure.n + structure.linear)
    frame.residual[frame.errors[:, 0] <= rounding, linear] = 0


def _finish(structure: Structure, data: ConeData, best: Refined, aim: float) -> Refined:
    """One more Newton step, kept if it helps: a poor condition magnifies even the aim."""
    error = best.errors.max(1)
    samples = np.flatnonzero((error <= aim) & (error > _FINISHED))
    if len(samples):
        some = data.select(torch.from_numpy(samples))
        frame = Frame.at(structure, some, best.z[samples])
        step = _newton_step(frame, np.ones(len(samples)), 0.0)
        frame = Frame.at(structure, some, frame.units.restore(frame.z + step))
        better = frame.errors.max(1) < _PROGRESS * error[samples]
        best.z[samples[better]] = frame.units.restore(frame.z)[better]
        best.errors[samples[better]] = frame.errors[better]
    return best


def distance(structure: Structure, data: ConeData, z: np.ndarray, rounding: float) -> np.ndarray:
    """How far Newton's step would move some variable, as a fraction of its largest entry."""
    if not pivoted.fits(structure):
        return np.full(len(z), np.inf)
    frame, n = Frame.at(structure, data, z), structure.n
    _forgive(frame, rounding)
    v, safe = frame.z[:, n:] - frame.s, pivoted.REGULARIZATIONS[0]
    step = pivoted.System(structure, frame.conditions.K, v, safe).solve(frame.residual)
    sizes = structure.by_variable(np.maximum, (frame.size * frame.units.unit)[:, :n])
    return norm_inf((step * frame.units.unit)[:, :n] / sizes)[:, 0]


def _correction(frame: Frame, engine: Engine, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step that the engine finds, and its iterations.

    Each cone's s and y are shrunk together until they are a modest multiple of the residual. That
    keeps the linearization, and leaves a program in which everything has about one size.
    """
    structure, K = frame.units.structure, frame.conditions.K
    n, room = structure.n, (length * np.clip(_ROOM[0] / frame.errors.max(1), *_ROOM))[:, None]
    shrink = 1 / np.maximum(structure.by_cone(np.maximum, abs(frame.z[:, n:] - frame.s)), room)
    shrink[:, : structure.cones.zero] = 0
    start = np.hstack([np.zeros((len(K), n)), shrink * frame.z[:, n:]])
    c = frame.residual / room - structure.times(K, start)
    c[:, n:] -= shrink * frame.s
    warm = Point(*torch.from_numpy(start).split([n, structure.m], 1))
    x, y, info = (
        part.numpy() for part in engine.solve(structure.cone_data(Conditions(K, c)), warm)
    )
    step = room * np.nan_to_num(np.hstack([x, y]) - start, nan=0, posinf=0, neginf=0)
    step[np.isin(info[:, STATUS], (INFEASIBLE, UNBOUNDED))] = 0
    return step, info[:, ITERATIONS]


def _newton_step(frame: Frame, stalls: np.ndarray, rounding: float) -> np.ndarray:
    structure, n = frame.units.structure, frame.units.structure.n
    safe, least = pivoted.REGULARIZATIONS
    regularization = np.where(stalls[:, None] == 1, least, np.full(frame.z.shape, safe))
    if rounding:  # rows that differ only by rounding must not be told apart
        regularization[:, n:] = safe
    system = pivoted.System(structure, frame.conditions.K, frame.z[:, n:] - frame.s, regularization)
    step = -system.solve(frame.residual)
    return np.where(norm_inf(step / frame.size) <= _LONGEST_STEP, step, 0)
