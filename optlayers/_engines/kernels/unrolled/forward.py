"""Blocks of steps with their projections, and the checkpoints that they can be run again from."""

from typing import NamedTuple

from optlayers._conic.constants import CHECK_EVERY
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Layout, Operator, curved_kernel
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.spans import Span
from optlayers._engines.kernels.simd.team import Team, assign, each, meet, members
from optlayers._engines.kernels.unrolled.steps import (
    Block,
    Control,
    Steps,
    block_at,
    finish_step,
    pull_of,
    restart_where,
    set_step_sizes,
    slot,
    start_step,
    steer,
    stretched_move,
)

CONTROL_SIZE = len(Control._fields)


class Cones(NamedTuple):
    """What a member needs to project. Each member takes whole curved cones."""

    zero: int
    linear: int
    own: Layout  # this member's curved cones, with rows counted from the first curved row
    bases: Span  # the last eigenvectors, from which the next projection starts
    guesses: Span  # likewise, the last roots of this member's cones
    work: Span
    jacobians: Span  # of every step of a block; empty if nothing goes back through them


class Run(NamedTuple):
    steps: Steps
    cones: Cones
    length: int  # in steps
    interrupts: Interrupts


@inline
def jacobian(cones: Cones, k: int, rows: int) -> Operator:
    """Step k's Jacobian on the curved cones, which have so many rows."""
    size = len(cones.jacobians) // CHECK_EVERY
    kept = cones.jacobians[k * size : (k + 1) * size]
    spectrum, u, w = kept[:rows], kept[rows : 2 * rows], kept[2 * rows : 3 * rows]
    return Operator(spectrum, u, w, kept[3 * rows :], cones.guesses, cones.work)


@curved_kernel
def _project(own: Layout, team: Team, cones: Cones, v: Span, k: int, taped: bool) -> None:
    meet(team)
    kept = jacobian(cones, k, len(v))
    D = Operator(kept.spectrum, kept.u, kept.w, cones.bases, cones.guesses, cones.work)
    product.project_curved(own, v, v, D, kept.spectrum[: len(v) * taped])
    if taped:
        for i in range(own.squares[0], own.squares[len(own.kinds)]):
            kept.bases[i] = cones.bases[i]
    meet(team)


@kernel
def advance(team: Team, run: Run, control: Control, block: Block, taped: bool) -> None:
    """Take a block of steps from the point at the start of the tape."""
    steps, cones = run.steps, run.cones
    # Every block starts its projections cold, so that running it again gives the same bits.
    product.reset(cones.own, cones.bases, cones.guesses)
    sigma = set_step_sizes(team, steps, control)
    curved = steps.image[len(steps.curvature) + cones.linear :]
    for k in range(block.steps):
        pull = pull_of(control, block, k)
        start_step(team, steps, k, sigma, block, pull)
        _project(cones.own, team, cones, curved, k, taped)
        finish_step(team, steps, k, (cones.zero, cones.linear), block, pull)


@inline
def is_interrupted(team: Team, run: Run) -> bool:
    """Count a block's work, and listen for Ctrl-C, which a GPU cannot hear."""
    work = CHECK_EVERY * (len(run.steps.A.matrix.rows.columns) + 10 * len(run.steps.image))
    return members(team) == 1 and should_stop(run.interrupts, work)


@inline
def checkpoint(trail: Span, steps: Steps, index: int) -> Span:
    """The state before a block: the point, the anchor and the control."""
    size = 2 * len(steps.image) + CONTROL_SIZE
    return trail[index * size : (index + 1) * size]


@kernel
def save(team: Team, steps: Steps, control: Control, state: Span) -> None:
    size = len(steps.image)
    for i in each(team, CONTROL_SIZE):
        state[2 * size + i] = control[i]
    assign(team, state[:size], slot(steps, 0)[0])
    assign(team, state[size : 2 * size], steps.anchor)


@kernel
def restore(team: Team, steps: Steps, state: Span) -> Control:
    size = len(steps.image)
    numbers = state[2 * size :]
    control = Control(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4])
    assign(team, slot(steps, 0)[0], state)
    assign(team, steps.anchor, state[size:])
    return control


@kernel
def run_blocks(
    team: Team, run: Run, control: Control, blocks: tuple[int, int], trail: Span, stride: int
) -> Control:
    """Take a range of the blocks. A trail that is not empty gets every `stride`-th state."""
    for index in range(blocks[1] - blocks[0]):
        if is_interrupted(team, run):
            break
        if len(trail) and index % stride == 0:
            save(team, run.steps, control, checkpoint(trail, run.steps, index // stride))
        block = block_at(run.steps, (blocks[0] + index) * CHECK_EVERY, run.length)
        advance(team, run, control, block, False)
        stretched = stretched_move(team, run.steps, block)
        control, decision = steer(team, run.steps, control, block, stretched)
        restart_where(team, run.steps, decision.restart, block)
    return control
