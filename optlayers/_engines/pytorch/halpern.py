"""Restarted Halpern iteration, which turns a method's step T into a solver.

    z ← (1 - p)(z + r(T(z) - z)) + p z₀,    p = c/(k + 2),

where z₀ is the anchor and k counts the steps since the last restart. With r = 2 and c = 1 this is
Lu and Yang's "Restarted Halpern PDHG for linear programming" (2024). Every sample has its own k,
restarts and step sizes, and nothing here waits for the device.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.constants import (
    CHECK_EVERY,
    LOOSE_RELAXATION,
    LOOSE_STEPS,
    LOOSE_STRENGTH,
    NORM_MARGIN,
    RESTART_ARTIFICIAL,
    RESTART_NECESSARY,
    RESTART_SUFFICIENT,
    WEIGHT_JUMP,
    WEIGHT_NOISE_POWER,
    WEIGHT_SMOOTHING,
)
from optlayers._conic.scaled import Problem, estimate_norm, initial_weight
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch.method import Method
from optlayers._support.batches import choose, divide, norm_2


class Iterate(NamedTuple):
    """z, the anchor z₀, and the last step, from `source` to `image` = T(source)."""

    point: Point
    anchor: Point
    source: Point
    image: Point

    @classmethod
    def at(cls, point: Point) -> "Iterate":
        return cls(point, point, point, point)

    def restart(self, mask: Tensor) -> "Iterate":
        point, anchor = (choose(mask, self.image, old) for old in (self.point, self.anchor))
        return self._replace(point=point, anchor=anchor)


class Control(NamedTuple):
    """What steers the steps, as columns.

    `age` is k, `total` counts all steps, and the errors are ‖T(z) - z‖ in the norm that ω sets.
    """

    weight: Tensor
    norm: Tensor
    age: Tensor
    total: Tensor
    restart_error: Tensor
    last_error: Tensor

    @classmethod
    def initial(cls, problem: Problem, batch: int) -> "Control":
        weight = initial_weight(problem).expand(batch, 1)
        unknown = torch.full_like(weight, torch.inf)
        age = torch.zeros_like(weight, dtype=torch.int64)
        return cls(weight, estimate_norm(problem), age, age[:1], unknown, unknown)


class Block(NamedTuple):
    """Some steps between two chances of a restart: how many, r, and the anchor's strength c."""

    steps: int
    relaxation: float
    strength: float


def blocks(problem: Problem, done: int, steps: int) -> Iterator[Block]:
    """The blocks for so many more steps."""
    for first in range(done, done + steps, CHECK_EVERY):
        count = min(CHECK_EVERY, done + steps - first)
        loose = problem.quadratic and first < LOOSE_STEPS
        yield Block(count, LOOSE_RELAXATION, LOOSE_STRENGTH) if loose else Block(count, 2.0, 1.0)


def advance(
    method: Method, problem: Problem, iterate: Iterate, control: Control, block: Block
) -> Iterate:
    """Take a block of steps."""
    relaxation = min(block.relaxation, method.relaxation)
    sizes = method.sizes(problem, control.weight, control.norm)
    point, anchor = iterate.point, iterate.anchor
    ahead = torch.arange(2, block.steps + 2, dtype=point.x.dtype, device=point.x.device)
    *pulls, last_pull = (block.strength / (control.age + ahead[:, None, None])).unbind()
    for pull in pulls:
        point = _blend(method.step(problem, point, sizes, relaxation), anchor, pull)
    image = method.step(problem, point, sizes)
    return Iterate(
        _blend(_blend(point, image, relaxation), anchor, last_pull), anchor, point, image
    )


def steer(problem: Problem, iterate: Iterate, control: Control, steps: int) -> Control:
    """The control after a block of steps. An age of zero means restart."""
    dx, dy = (new - old for new, old in zip(iterate.image, iterate.source, strict=True))
    moves = norm_2(dx).detach(), norm_2(dy).detach()
    error = _weighted(*moves, control.weight)
    age, total = control.age + steps, control.total + steps
    restart = (
        (error <= RESTART_SUFFICIENT * control.restart_error)
        | ((error <= RESTART_NECESSARY * control.restart_error) & (error > control.last_error))
        | (age >= RESTART_ARTIFICIAL * total)
    )
    weight = _reweigh(iterate, control.weight).where(restart, control.weight)
    error = _weighted(*moves, weight)
    # If ‖A‖ was underestimated, the unstable direction soon fills the step and shows it.
    stretch = divide(norm_2(problem.A.times(dx)), norm_2(dx))
    norm = (NORM_MARGIN * stretch).where(stretch > control.norm, control.norm)
    restart_error = error.where(restart, control.restart_error)
    return Control(weight, norm, age * ~restart, total, restart_error, error)


def run_block(
    method: Method, problem: Problem, iterate: Iterate, control: Control, block: Block
) -> tuple[Iterate, Control]:
    """Advance, steer and restart."""
    iterate = advance(method, problem, iterate, control, block)
    control = steer(problem, iterate, control, block.steps)
    return iterate.restart(control.age == 0), control


def _reweigh(iterate: Iterate, weight: Tensor) -> Tensor:
    """Move ω towards ‖Δy‖/‖Δx‖ over the epoch, unless rounding has a say in that ratio."""
    (x, y), anchor = iterate.image, iterate.anchor
    dx, dy = norm_2(x - anchor.x), norm_2(y - anchor.y)
    noise = torch.finfo(x.dtype).eps ** WEIGHT_NOISE_POWER
    clear = (dx > noise * norm_2(x)) & (dy > noise * norm_2(y))
    ratio = dy.where(clear, 1) / (dx * weight).where(clear, 1)
    return weight * (ratio**WEIGHT_SMOOTHING).clamp(1 / WEIGHT_JUMP, WEIGHT_JUMP)


def _weighted(dx: Tensor, dy: Tensor, weight: Tensor) -> Tensor:
    root = weight.detach().sqrt()
    return torch.hypot(dx * root, dy / root)


def _blend(start: Point, end: Point, fraction: Tensor | float) -> Point:
    return Point(start.x.lerp(end.x, fraction), start.y.lerp(end.y, fraction))
