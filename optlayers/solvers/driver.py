"""The loop that runs every method to a tolerance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers.constants import CHECK_EVERY
from optlayers.solvers import halpern, newton
from optlayers.solvers.batches import finite, select
from optlayers.solvers.halpern import Control, Iterate
from optlayers.solvers.ledger import Ledger
from optlayers.solvers.method import Method
from optlayers.solvers.optimality import Yardstick
from optlayers.standard_form import Point

# A check costs about half a block, so checks thin out: the steps grow by this share between two.
CHECK_GROWTH = 0.1
LONGEST_RUN = 200  # steps between checks, which is also how late a time limit can be noticed
RAYS_EVERY = 3  # checks
# Dropping finished samples copies the data of the rest, so it waits until this share is left.
COMPACT_BELOW = 0.75
# The first Newton finish comes when the steps have cost as much as this many of its iterations.
FINISH_AFTER = 4
FINISH_GROWTH = 4  # if it fails, the steps grow by this factor before the next
FINISH_SHARE = 10  # it may cost this many times as much as the steps so far


class Plan(NamedTuple):
    """How to solve. `finish` says whether Newton steps may take over."""

    method: Method
    max_iterations: int
    finish: bool


class Batch(NamedTuple):
    """The samples that are being worked on, and where each stood when rays were last tried."""

    yardstick: Yardstick
    iterate: Iterate
    control: Control
    landmark: Point


def solve(plan: Plan, yardstick: Yardstick, ledger: Ledger, samples: Tensor) -> None:
    """Improve the ledger's points for these samples, until each is decided or a limit is met."""
    start = ledger.point.select(samples)
    yardstick = select(yardstick, samples)
    batch = Batch(
        yardstick, Iterate.at(start), Control.initial(yardstick.problem, len(samples)), start
    )
    cost = newton.cost_in_steps(yardstick.problem) if plan.finish else math.inf
    total, checks, next_finish = 0, 0, FINISH_AFTER * cost
    while total < plan.max_iterations and not (total and ledger.out_of_time):
        steps = CHECK_EVERY * max(1, int(CHECK_GROWTH * total / CHECK_EVERY))
        steps = min(steps, LONGEST_RUN, plan.max_iterations - total)
        batch = _take_steps(plan, batch, total, steps)
        total, checks = total + steps, checks + 1
        ledger.count(samples, steps)
        batch = _check(batch, ledger, samples, rays=checks % RAYS_EVERY == 0)
        if total >= next_finish:
            budget = min(int(FINISH_SHARE * total / cost), plan.max_iterations - total)
            total += newton.finish(batch.yardstick, batch.iterate.image, ledger, samples, budget)
            next_finish = FINISH_GROWTH * total
        # The one place where the host waits for the device.
        kept = (ledger.is_open(samples) & finite(*batch.iterate.point)[:, 0]).nonzero()[:, 0]
        if len(kept) == 0:
            return
        if len(kept) <= COMPACT_BELOW * len(samples):
            samples, batch = samples[kept], select(batch, kept)


def _take_steps(plan: Plan, batch: Batch, done: int, steps: int) -> Batch:
    problem, iterate, control = batch.yardstick.problem, batch.iterate, batch.control
    for block in halpern.blocks(problem, done, steps):
        iterate, control = halpern.run_block(plan.method, problem, iterate, control, block)
    return batch._replace(iterate=iterate, control=control)


def _check(batch: Batch, ledger: Ledger, samples: Tensor, rays: bool) -> Batch:
    yardstick, point = batch.yardstick, batch.iterate.image
    ledger.offer(samples, yardstick, point, batch.control.weight / batch.control.norm)
    if not rays:
        return batch
    ledger.offer_rays(samples, yardstick, Point(*map(torch.sub, point, batch.landmark)))
    return batch._replace(landmark=point)
