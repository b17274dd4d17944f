"""The loop that runs every method to a tolerance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.constants import CHECK_EVERY
from optlayers._conic.optimality import OptimalityTest
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch import augmented_lagrangian, halpern
from optlayers._engines.pytorch.best_iterate import BestIterate
from optlayers._engines.pytorch.halpern import Control, Iterate
from optlayers._engines.pytorch.method import Method
from optlayers._support.batches import finite, select

# A check costs about half a block, so checks thin out: the steps grow by this fraction between two.
CHECK_GROWTH = 0.1
LONGEST_RUN = 200  # steps between checks, which is also how late a time limit can be noticed
RAYS_EVERY = 3  # checks
# Dropping finished samples copies the data of the rest, so it waits until this fraction is left.
COMPACT_BELOW = 0.75
# The first Newton finish comes when the steps have cost as much as this many of its iterations.
FINISH_AFTER = 4
FINISH_GROWTH = 4  # if it fails, the steps grow by this factor before the next
FINISH_BUDGET = 10  # it may cost this many times as much as the steps so far


class RunOptions(NamedTuple):
    method: Method
    max_iterations: int


class ActiveSamples(NamedTuple):
    """The unfinished samples, and their iterates at the last check for certificates."""

    test: OptimalityTest
    iterate: Iterate
    control: Control
    last_checked: Point


def solve(options: RunOptions, test: OptimalityTest, best: BestIterate, samples: Tensor) -> None:
    """Improve the best iterates of these samples, until each is decided or a limit is met."""
    start = best.point.select(samples)
    test = select(test, samples)
    active = ActiveSamples(
        test, Iterate.at(start), Control.initial(test.problem, len(samples)), start
    )
    cost = (
        augmented_lagrangian.cost_in_steps(test.problem)
        if options.method.newton_finish
        else math.inf
    )
    total, checks, next_finish = 0, 0, FINISH_AFTER * cost
    while total < options.max_iterations and not (total and best.out_of_time):
        steps = CHECK_EVERY * max(1, int(CHECK_GROWTH * total / CHECK_EVERY))
        steps = min(steps, LONGEST_RUN, options.max_iterations - total)
        active = _take_steps(options, active, total, steps)
        total, checks = total + steps, checks + 1
        best.count(samples, steps)
        best.method = options.method.name
        active = _check(active, best, samples, rays=checks % RAYS_EVERY == 0)
        if total >= next_finish:
            budget = min(int(FINISH_BUDGET * total / cost), options.max_iterations - total)
            best.method = "newton"
            total += augmented_lagrangian.finish(
                active.test, active.iterate.image, best, samples, budget
            )
            next_finish = FINISH_GROWTH * total
        # The one place where the host waits for the device.
        kept = (best.is_undecided(samples) & finite(*active.iterate.point)[:, 0]).nonzero()[:, 0]
        if len(kept) == 0:
            return
        if len(kept) <= COMPACT_BELOW * len(samples):
            samples, active = samples[kept], select(active, kept)


def _take_steps(options: RunOptions, active: ActiveSamples, done: int, steps: int) -> ActiveSamples:
    problem, iterate, control = active.test.problem, active.iterate, active.control
    for block in halpern.blocks(problem, done, steps):
        iterate, control = halpern.run_block(options.method, problem, iterate, control, block)
    return active._replace(iterate=iterate, control=control)


def _check(active: ActiveSamples, best: BestIterate, samples: Tensor, rays: bool) -> ActiveSamples:
    test, point = active.test, active.iterate.image
    best.update(samples, test, point, active.control.weight / active.control.norm)
    if not rays:
        return active
    best.check_certificates(samples, test, Point(*map(torch.sub, point, active.last_checked)))
    return active._replace(last_checked=point)
