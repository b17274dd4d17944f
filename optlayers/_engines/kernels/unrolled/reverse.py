"""The reverse sweep: what autograd would do with `steps.py`, written out by hand.

It goes through the changes of ω and ‖A‖ too. Only the decisions to restart have no derivative.
"""

from typing import NamedTuple

from optlayers._conic.constants import CHECK_EVERY, NORM_MARGIN, STEP_MARGIN, WEIGHT_SMOOTHING
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Layout, curved_kernel
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, any_lane, like, where
from optlayers._engines.kernels.simd.spans import Span
from optlayers._engines.kernels.simd.team import Team, each, meet, total
from optlayers._engines.kernels.unrolled.forward import (
    Cones,
    Run,
    advance,
    checkpoint,
    is_interrupted,
    jacobian,
    restore,
    run_blocks,
    save,
)
from optlayers._engines.kernels.unrolled.panels import Terms, add_outers, multiply
from optlayers._engines.kernels.unrolled.steps import (
    Block,
    Control,
    Decision,
    Steps,
    block_at,
    pull_of,
    set_step_sizes,
    slot,
    slot_size,
    steer,
    stretched_move,
)


class Cotangents(NamedTuple):
    """Of the fields of `Steps` with these names. P and A are empty if they are not wanted."""

    P: Span
    A: Span
    sides: Span
    curvature: Span
    primal_steps: Span
    point: Span
    anchor: Span
    image: Span  # of a block's last step
    move: Span  # of that step's Δx
    work: Span


@kernel
def _reverse_restart(team: Team, steps: Steps, d: Cotangents, how: Decision, gain: Lanes) -> None:
    """Back through the restart. `gain` is the cotangent of log(y_drift / x_drift)."""
    n, restart = len(steps.curvature), how.restart
    of_x = where(how.reweighed, -gain / (how.x_drift * how.x_drift), 0.0)
    of_y = where(how.reweighed, gain / (how.y_drift * how.y_drift), 0.0)
    for i in each(team, len(steps.image)):
        drift = (of_x if i < n else of_y) * (steps.image[i] - steps.anchor[i])
        d.image[i] = where(restart, d.point[i] + d.anchor[i], 0.0) + drift
        d.point[i] = where(restart, 0.0, d.point[i])
        d.anchor[i] = where(restart, 0.0, d.anchor[i]) - drift
    meet(team)


@kernel
def _reverse_stretch(team: Team, steps: Steps, d: Cotangents, along: Lanes, norm: Lanes) -> None:
    """Back through norm = NORM_MARGIN ‖A Δx‖/‖Δx‖. `along` is log(norm)'s cotangent over ‖Δx‖²."""
    move, n = steps.move, len(steps.curvature)
    image, across = move[n:], along * (NORM_MARGIN / norm) * (NORM_MARGIN / norm)
    for i in each(team, len(image)):
        image[i] *= across
    meet(team)
    add_outers(team, steps.A, Terms(image, move, 1, 0), d.A)
    multiply(team, steps.At, image, d.move, False)
    for j in each(team, n):
        d.move[j] -= along * move[j]
    meet(team)


@curved_kernel
def _reverse_curved(own: Layout, team: Team, cones: Cones, v: Span, k: int) -> None:
    meet(team)
    D = jacobian(cones, k, len(v))
    product.apply(own, D, D.spectrum, v, v)
    meet(team)


@inline
def _reverse_dual(
    team: Team, run: Run, d: Cotangents, k: int, sigma: Lanes, block: Block, pull: Lanes
) -> Lanes:
    """Back through step k in y. Returns this member's part of σ's cotangent."""
    steps, cones, n, last = run.steps, run.cones, len(run.steps.curvature), k == block.steps - 1
    (z, slopes, _), of_sigma = slot(steps, k), like(sigma, 0.0)
    to_image, to_point = (1.0 - pull) * block.relaxation, (1.0 - pull) * (1.0 - block.relaxation)
    for row in each(team, len(z) - n):
        i = n + row
        d.work[i] = to_image * d.point[i] + (d.image[i] if last else like(sigma, 0.0))
    _reverse_curved(cones.own, team, cones, d.work[n + cones.linear :], k)
    for row in each(team, len(z) - n):
        i = n + row
        of_v, of_after = d.work[i], d.point[i]
        if cones.zero <= row < cones.linear:  # at zero it passes, as through torch's clamp
            of_v = where(z[i] + sigma * slopes[i] >= 0.0, of_v, 0.0)
        d.anchor[i] += pull * of_after
        of_sigma += of_v * slopes[i]
        d.point[i], slopes[i] = to_point * of_after + of_v, sigma * of_v
        d.sides[i] -= sigma * of_v
    meet(team)
    return of_sigma


@inline
def _reverse_primal(
    team: Team, steps: Steps, d: Cotangents, k: int, block: Block, pull: Lanes
) -> None:
    """Back through step k in x, as far as its slope."""
    (z, slopes, _), n, last = slot(steps, k), len(steps.curvature), k == block.steps - 1
    to_image, to_point = (1.0 - pull) * block.relaxation, (1.0 - pull) * (1.0 - block.relaxation)
    multiply(team, steps.At, slopes[n:], d.work[:n], False)
    for j in each(team, n):
        of_reflected, of_after = d.work[j], d.point[j]
        of_new = to_image * of_after + 2.0 * of_reflected + (d.image[j] if last else like(z, 0.0))
        d.anchor[j] += pull * of_after
        d.point[j] = to_point * of_after + of_new - of_reflected
        of_move, size = of_new + (d.move[j] if last else like(z, 0.0)), steps.primal_steps[j]
        d.primal_steps[j] -= slopes[j] * of_move
        slopes[j] = -size * of_move
        d.sides[j] -= size * of_move
    meet(team)


@inline
def _reverse_products(team: Team, steps: Steps, d: Cotangents, k: int) -> None:
    """Back from step k's slopes to its point."""
    of_slopes, n = slot(steps, k)[1], len(steps.curvature)
    multiply(team, steps.P, of_slopes, d.point[:n], True)
    multiply(team, steps.A, of_slopes, d.point[n:], True)
    meet(team)


@inline
def _add_to_matrices(team: Team, steps: Steps, d: Cotangents, block: Block) -> None:
    """Back from the slopes to P and A: for a whole block, so that each entry is written once."""
    n, size, tape = len(steps.curvature), len(steps.image), steps.tape
    x, y, of_primal, of_dual = tape, tape[n:], tape[size:], tape[size + n :]
    reflected, stride = tape[2 * size :], slot_size(n, size)
    add_outers(team, steps.P, Terms(of_primal, x, block.steps, stride), d.P)
    add_outers(team, steps.A, Terms(of_dual, reflected, block.steps, stride), d.A)
    add_outers(team, steps.A, Terms(y, of_primal, block.steps, stride), d.A)


@kernel
def _reverse_steps(
    team: Team, run: Run, d: Cotangents, control: Control, block: Block
) -> tuple[Lanes, Lanes]:
    """Back through a block on the tape, whose slopes give way to their cotangents.

    Returns what it adds for log ω and log ‖A‖.
    """
    steps = run.steps
    sigma = set_step_sizes(team, steps, control)
    of_sigma = of_inverse = like(sigma, 0.0)
    for k in range(block.steps - 1, -1, -1):
        pull = pull_of(control, block, k)
        of_sigma += _reverse_dual(team, run, d, k, sigma, block, pull)
        _reverse_primal(team, steps, d, k, block, pull)
        _reverse_products(team, steps, d, k)
    _add_to_matrices(team, steps, d, block)
    for j in each(team, len(steps.curvature)):
        of_sum = -d.primal_steps[j] * steps.primal_steps[j] * steps.primal_steps[j]
        of_inverse += of_sum
        d.curvature[j] += of_sum
        d.primal_steps[j] = d.move[j] = 0.0
    primal = total(team, of_inverse, steps.scratch) * control.weight * control.norm / STEP_MARGIN
    dual = total(team, of_sigma, steps.scratch) * sigma
    return primal + dual, primal - dual


@kernel
def _reverse_block(
    team: Team, run: Run, d: Cotangents, state: Span, index: int, logs: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """Run a block again, and go back through it. `logs` are for log ω and log ‖A‖."""
    steps, (of_weight, of_norm) = run.steps, logs
    control, block = restore(team, steps, state), block_at(steps, index * CHECK_EVERY, run.length)
    advance(team, run, control, block, True)
    if block.done + block.steps < run.length:
        new, how = steer(team, steps, control, block, stretched_move(team, steps, block))
        _reverse_restart(team, steps, d, how, WEIGHT_SMOOTHING * of_weight)
        of_weight = where(how.reweighed, (1.0 - WEIGHT_SMOOTHING) * of_weight, of_weight)
        grew = new.norm > control.norm
        if any_lane(grew):
            along = where(grew, of_norm / (how.x_move * how.x_move), 0.0)
            _reverse_stretch(team, steps, d, along, new.norm)
            of_norm = where(grew, 0.0, of_norm)
    added = _reverse_steps(team, run, d, control, block)
    return of_weight + added[0], of_norm + added[1]


@kernel
def sweep(
    team: Team, run: Run, d: Cotangents, trail: Span, stride: int, segment: Span
) -> tuple[Lanes, Lanes]:
    """Go back through all steps, from the last image's cotangent. The others start at zero.

    The trail has every `stride`-th state, and `segment` has room for those in between.
    Returns the cotangents of the first log ω and log ‖A‖.
    """
    steps, blocks = run.steps, -(-run.length // CHECK_EVERY)
    logs = like(trail, 0.0), like(trail, 0.0)
    for mark in range((blocks - 1) // stride, -1, -1):
        if is_interrupted(team, run):
            break
        first, last = mark * stride, min((mark + 1) * stride, blocks) - 1
        control = restore(team, steps, checkpoint(trail, steps, mark))
        control = run_blocks(team, run, control, (first, last), segment, 1)
        save(team, steps, control, checkpoint(segment, steps, last - first))
        for index in range(last, first - 1, -1):
            state = checkpoint(segment, steps, index - first)
            logs = _reverse_block(team, run, d, state, index, logs)
    return logs
