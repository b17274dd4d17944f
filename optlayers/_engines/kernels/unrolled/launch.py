"""The host's side of the steps: how much memory they take, and their launch on the CPU."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import typeof

from optlayers._conic.constants import CHECK_EVERY
from optlayers._engines.kernels.cones.semidefinite import SQUARES
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.interrupts import STOP, Interrupts, claim
from optlayers._engines.kernels.simd.spans import as_lanes, new_buffer, spans, width_of
from optlayers._engines.kernels.simd.team import alone
from optlayers._engines.kernels.simd.threads import run_together
from optlayers._engines.kernels.unrolled import group
from optlayers._engines.kernels.unrolled.forward import CONTROL_SIZE
from optlayers._engines.kernels.unrolled.group import Call, Room, Sparsity
from optlayers._engines.kernels.unrolled.steps import slot_size

_DENSE_TRAIL = 64  # blocks; up to so many, each has a checkpoint and none is run a third time
_HAND_OFF = 200_000  # multiply-adds of a group that make it worth waking another thread
_compiled: dict[tuple, Callable[..., None]] = {}


class Load(NamedTuple):
    """A batch in groups of `width`. A group needs this much workspace and so many multiply-adds."""

    batch: int
    width: int
    room: int
    work: int


def plan_trail(size: int, steps: int) -> tuple[int, int]:
    """The blocks between two checkpoints, and the numbers that they take for a sample.

    Both grow as the root of the steps. `size` is that of a point.
    """
    blocks = -(-steps // CHECK_EVERY)
    stride = math.ceil(math.sqrt(blocks / _DENSE_TRAIL))
    return stride, -(-blocks // stride) * (2 * size + CONTROL_SIZE)


def plan_room(
    sparsity: Sparsity,
    members: int,
    own: tuple[bool, bool],
    wanted: tuple[bool, bool] | None,
    stride: int,
) -> Room:
    """The workspace of a team, as `group` divides it.

    Args:
        own: Whether each sample has a P, and an A, of its own.
        wanted: For the reverse sweep, whether P and A need a gradient. None going forward.
    """
    n, m, cones = len(sparsity.P.starts) - 1, len(sparsity.A.starts) - 1, sparsity.curved
    entries, size, back = (len(sparsity.P.columns), len(sparsity.A.columns)), n + m, bool(wanted)
    bases, count = int(cones.squares[-1]), len(cones.kinds)
    return Room(
        P=entries[0] * own[0],
        A=entries[1] * own[1],
        vectors=4 * size + 2 * n + 1 + members,
        tape=slot_size(n, size) * (CHECK_EVERY + 1 if back else 2),
        bases=bases,
        guesses=count,
        work=min(count, members) * SQUARES * cones.widest**2,
        jacobians=back * CHECK_EVERY * (3 * (m - sparsity.linear) + bases),
        segment=back * stride * (2 * size + CONTROL_SIZE),
        dP=entries[0] * wanted[0] if wanted else 0,
        dA=entries[1] * wanted[1] if wanted else 0,
        cotangents=back * (5 * size + 3 * n + 1),
    )


@entry
def _take_groups(arrays: Call, trail: np.ndarray, buffer: np.ndarray, counters: Interrupts) -> None:
    call, memory, interrupts = spans(arrays), as_lanes(buffer), spans(counters)
    while interrupts.shared[STOP] == 0:
        at = claim(interrupts.shared, 1)
        if at * width_of(memory) >= call.batch:
            return
        if call.backwards:
            group.backward(alone(), call, at, memory, as_lanes(trail), interrupts)
        else:
            group.forward(alone(), call, at, memory, as_lanes(trail), interrupts)


def launch(call: Call, trail: np.ndarray, width: int, threads: int) -> None:
    """Run a call of NumPy arrays. The trail is flat, and aligned as `new_buffer` would have it."""
    trail = trail.reshape(len(trail) // width, *[2] * (width.bit_length() - 1))
    work = call.steps * (len(call.sparsity.A.columns) + call.room.vectors)
    load = Load(call.batch, width, sum(call.room), work)
    share_groups(_take_groups, (call, trail), load, threads, call.sparsity.curved.curved)


def share_groups(
    kernel: Any, arguments: tuple, load: Load, threads: int, variant: object = None
) -> None:
    """Run an entry point that claims groups, and takes a workspace and counters after `arguments`.

    `variant` stands for whatever, beside the width, changes the types of the arguments.
    """
    shared, groups = np.zeros(2, np.intp), -(-load.batch // load.width)

    def task() -> None:
        counters = Interrupts(shared, np.zeros(2, np.intp))
        everything = *arguments, new_buffer(load.room, load.width), counters
        # Numba takes longer to type these arguments than a small problem takes to run.
        if (key := (kernel, load.width, variant)) not in _compiled:
            _compiled[key] = kernel.compile(tuple(map(typeof, everything)))
        _compiled[key](*everything)

    if min(groups, threads) == 1 or groups * load.work < _HAND_OFF:
        task()
    else:
        run_together(task, min(groups, threads), lambda: shared.put(STOP, 1))
