"""A block of Halpern PDHG steps, and the restart after it, for a team.

This is the map of `pytorch/pdhg.py` and `pytorch/halpern.py`, which give the formulas. A point z
stacks x and y.
"""

from typing import NamedTuple

import numpy as np

from optlayers._conic.constants import (
    CHECK_EVERY,
    LOOSE_RELAXATION,
    LOOSE_STEPS,
    LOOSE_STRENGTH,
    NORM_MARGIN,
    RESTART_ARTIFICIAL,
    RESTART_NECESSARY,
    RESTART_SUFFICIENT,
    STEP_MARGIN,
    WEIGHT_JUMP,
    WEIGHT_NOISE_POWER,
    WEIGHT_SMOOTHING,
)
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import clamp, exp, log, ratio
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, maximum, sqrt, where
from optlayers._engines.kernels.simd.spans import Span
from optlayers._engines.kernels.simd.team import Team, each, meet, total
from optlayers._engines.kernels.unrolled.panels import Paneled, multiply

_NOISE = float(np.finfo(float).eps) ** WEIGHT_NOISE_POWER


class Steps(NamedTuple):
    """A scaled problem, and the vectors that its steps work on."""

    A: Paneled
    At: Paneled
    P: Paneled
    sides: Span  # q, then b
    curvature: Span
    primal_steps: Span
    move: Span  # see `stretched_move`
    anchor: Span
    image: Span  # T(z)
    tape: Span  # see `slot`
    depth: int
    scratch: Span  # a number for each member of the team


class Control(NamedTuple):
    """As `halpern.Control`."""

    weight: Lanes
    norm: Lanes
    age: Lanes
    restart_error: Lanes
    last_error: Lanes


class Block(NamedTuple):
    """As `halpern.Block`, with the number of steps that came before."""

    done: int
    steps: int
    relaxation: float
    strength: float


class Decision(NamedTuple):
    """How the next control came about, which the reverse sweep must know."""

    restart: Mask
    reweighed: Mask  # ω moved, and by less than its limit
    x_drift: Lanes  # how far x is from the anchor
    y_drift: Lanes
    x_move: Lanes  # how far the last step moved x


@inline
def slot_size(n: int, size: int) -> int:
    """It is odd, so that the slots' vectors fall into different sets of the cache."""
    return (2 * size + n) | 1


@inline
def slot(steps: Steps, k: int) -> tuple[Span, Span, Span]:
    """Step k's point, its slopes (Px + q + A'y, then A(2x⁺ - x) - b), and 2x⁺ - x.

    A tape with a depth of two keeps only the last step.
    """
    n, size = len(steps.curvature), len(steps.image)
    rest = steps.tape[(k & 1 if steps.depth == 2 else k) * slot_size(n, size) :]
    return rest[:size], rest[size : 2 * size], rest[2 * size : 2 * size + n]


@inline
def block_at(steps: Steps, done: int, count: int) -> Block:
    """The block after so many of `count` steps."""
    loose = len(steps.P.matrix.rows.columns) > 0 and done < LOOSE_STEPS
    relaxation, strength = (LOOSE_RELAXATION, LOOSE_STRENGTH) if loose else (2.0, 1.0)
    return Block(done, min(CHECK_EVERY, count - done), relaxation, strength)


@inline
def first_control(weight: Lanes, norm: Lanes) -> Control:
    unknown = like(weight, np.inf)
    return Control(weight, norm, like(weight, 0.0), unknown, unknown)


@inline
def set_step_sizes(team: Team, steps: Steps, control: Control) -> Lanes:
    """Write those of x, and return σ."""
    eta = STEP_MARGIN / control.norm
    inverse = control.weight / eta
    for j in each(team, len(steps.curvature)):
        steps.primal_steps[j] = 1.0 / (inverse + steps.curvature[j])
    return eta * control.weight


@inline
def pull_of(control: Control, block: Block, k: int) -> Lanes:
    """The anchor's share in the point after step k."""
    return block.strength / (control.age + (k + 2.0))


@inline
def _blend(z: Lanes, image: Lanes, anchor: Lanes, relaxation: float, pull: Lanes) -> Lanes:
    relaxed = z + relaxation * (image - z)
    return relaxed + pull * (anchor - relaxed)


@inline
def start_step(team: Team, steps: Steps, k: int, sigma: Lanes, block: Block, pull: Lanes) -> None:
    """Take step k in x, and leave y + σ(A(2x⁺ - x) - b) in the image, to be projected."""
    (z, slopes, reflected), after, image = slot(steps, k), slot(steps, k + 1)[0], steps.image
    n = len(reflected)
    multiply(team, steps.At, z[n:], slopes[:n], False)
    multiply(team, steps.P, z, slopes[:n], True)
    for j in each(team, n):
        old, slope = z[j], slopes[j] + steps.sides[j]
        new = old - steps.primal_steps[j] * slope
        slopes[j], image[j], reflected[j] = slope, new, 2.0 * new - old
        after[j] = _blend(old, new, steps.anchor[j], block.relaxation, pull)
    meet(team)
    multiply(team, steps.A, reflected, slopes[n:], False)
    for row in each(team, len(z) - n):
        i = n + row
        slope = slopes[i] - steps.sides[i]
        slopes[i], image[i] = slope, z[i] + sigma * slope


@inline
def finish_step(
    team: Team, steps: Steps, k: int, clamped: tuple[int, int], block: Block, pull: Lanes
) -> None:
    """Make a range of the image's rows nonnegative, and take step k in y."""
    z, after, n = slot(steps, k)[0], slot(steps, k + 1)[0], len(steps.curvature)
    for i in each(team, len(z) - n):
        new = steps.image[n + i]
        if clamped[0] <= i < clamped[1]:
            steps.image[n + i] = new = maximum(0.0, new)
        after[n + i] = _blend(z[n + i], new, steps.anchor[n + i], block.relaxation, pull)
    meet(team)


@kernel
def distance(team: Team, a: Span, b: Span, factor: float, scratch: Span) -> Lanes:
    """‖a - factor b‖."""
    part = like(a, 0.0)
    for i in each(team, len(a)):
        difference = a[i] - factor * b[i]
        part += difference * difference
    return sqrt(total(team, part, scratch))


@inline
def lengths(team: Team, steps: Steps, a: Span, b: Span, factor: float) -> tuple[Lanes, Lanes]:
    """‖a - factor b‖ over x, and over y."""
    n = len(steps.curvature)
    over_x = distance(team, a[:n], b, factor, steps.scratch)
    return over_x, distance(team, a[n:], b[n:], factor, steps.scratch)


@kernel
def stretched_move(team: Team, steps: Steps, block: Block) -> Lanes:
    """‖A Δx‖, for the last step's Δx, which is left in `move` with A Δx after it."""
    source = slot(steps, block.steps - 1)[0]
    move, part = steps.move[: len(steps.curvature)], like(source, 0.0)
    for j in each(team, len(move)):
        move[j] = steps.image[j] - source[j]
    meet(team)
    stretched = steps.move[len(move) :]
    multiply(team, steps.A, move, stretched, False)
    for i in each(team, len(stretched)):
        part += stretched[i] * stretched[i]
    return sqrt(total(team, part, steps.scratch))


@inline
def _weighted(dx: Lanes, dy: Lanes, weight: Lanes) -> Lanes:
    return sqrt(dx * dx * weight + dy * dy / weight)


@kernel
def steer(
    team: Team, steps: Steps, control: Control, block: Block, stretched: Lanes
) -> tuple[Control, Decision]:
    """The control after a block, whose last step has this ‖A Δx‖."""
    source, image = slot(steps, block.steps - 1)[0], steps.image
    dx, dy = lengths(team, steps, image, source, 1.0)
    error, age = _weighted(dx, dy, control.weight), control.age + block.steps
    restart = (
        (error <= RESTART_SUFFICIENT * control.restart_error)
        | ((error <= RESTART_NECESSARY * control.restart_error) & (error > control.last_error))
        | (age >= RESTART_ARTIFICIAL * (block.done + block.steps))
    )
    x_drift, y_drift = lengths(team, steps, image, steps.anchor, 1.0)
    x_size, y_size = lengths(team, steps, image, image, 0.0)
    moves = restart & (x_drift > _NOISE * x_size) & (y_drift > _NOISE * y_size)
    wanted = where(moves, exp(WEIGHT_SMOOTHING * log(y_drift / (x_drift * control.weight))), 1.0)
    factor = clamp(wanted, like(dx, 1 / WEIGHT_JUMP), like(dx, WEIGHT_JUMP))
    weight = control.weight * factor
    error = _weighted(dx, dy, weight)
    stretch = ratio(stretched, dx)
    norm = where(stretch > control.norm, NORM_MARGIN * stretch, control.norm)
    restart_error = where(restart, error, control.restart_error)
    new = Control(weight, norm, where(restart, 0.0, age), restart_error, error)
    return new, Decision(restart, moves & (factor == wanted), x_drift, y_drift, dx)


@kernel
def restart_where(team: Team, steps: Steps, restart: Mask, block: Block) -> None:
    """Put the next block's first point at the start of the tape."""
    first, last = slot(steps, 0)[0], slot(steps, block.steps)[0]
    for i in each(team, len(first)):
        first[i] = where(restart, steps.image[i], last[i])
        steps.anchor[i] = where(restart, steps.image[i], steps.anchor[i])
    meet(team)
