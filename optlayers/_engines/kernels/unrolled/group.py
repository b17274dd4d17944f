"""One group's way through a call: from the tables into a workspace, through the steps, and out."""

from typing import NamedTuple

from optlayers._conic.constants import CHECK_EVERY
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Layout
from optlayers._engines.kernels.linalg.sparse import Matrix, Rows
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, where
from optlayers._engines.kernels.simd.spans import Indices, Numbers, Span, numbers, width_of
from optlayers._engines.kernels.simd.team import Team, assign, clear, each, meet, members, rank
from optlayers._engines.kernels.unrolled import reverse
from optlayers._engines.kernels.unrolled.forward import Cones, Run, run_blocks
from optlayers._engines.kernels.unrolled.panels import Paneled
from optlayers._engines.kernels.unrolled.reverse import Cotangents
from optlayers._engines.kernels.unrolled.steps import Steps, distance, first_control, lengths, slot


class Common(NamedTuple):
    """As in `Paneled`."""

    P: Indices
    A: Indices
    At: Indices


class Sparsity(NamedTuple):
    P: Rows
    A: Rows
    At: Rows
    common: Common
    zero: int
    linear: int
    curved: Layout  # with rows counted from the first curved row


class Shared(NamedTuple):
    """The entries, in row order, of the matrices that all samples share. The others are empty."""

    P: Numbers
    A: Numbers
    At: Numbers


class Tables(NamedTuple):
    """A scaled batch, or its gradient. Each is flat, with a row for every sample or one for all."""

    P: Numbers
    A: Numbers
    bounds: Numbers  # the curvature, then ‖A‖
    q: Numbers
    b: Numbers
    start: Numbers


class Room(NamedTuple):
    """The lengths of a workspace's parts, in their order."""

    P: int
    A: int
    vectors: int
    tape: int
    bases: int
    guesses: int
    work: int
    jacobians: int
    segment: int
    dP: int
    dA: int
    cotangents: int


class Call(NamedTuple):
    sparsity: Sparsity
    shared: Shared
    tables: Tables
    gradients: Tables  # with a row for every sample, or empty where none is wanted
    end: Numbers  # the last iterate going forward, and its cotangent going back
    flaws: Numbers  # for each sample: one if its data or last iterate is not finite, else zero
    room: Room
    batch: int
    steps: int
    stride: int  # blocks between the checkpoints of the trail
    trail_size: int  # for one group
    backwards: int


@inline
def _cut(span: Span, size: int) -> tuple[Span, Span]:
    return span[:size], span[size:]


@kernel
def read(team: Team, span: Span, table: Numbers, group: int, batch: int) -> None:
    """Put a group's rows into lanes. Spare lanes repeat the batch's last row."""
    width, flat = width_of(span), numbers(span)
    step = 0 if len(table) == len(span) else len(span)
    for i in each(team, len(span)):
        for lane in range(width):
            flat[i * width + lane] = table[min(group * width + lane, batch - 1) * step + i]
    meet(team)


@kernel
def write(team: Team, span: Span, table: Numbers, group: int, batch: int, keep: Mask) -> None:
    """The reverse of `read`, with zeros for the lanes not kept. An empty table gets nothing."""
    width, flat = width_of(span), numbers(span)
    for i in each(team, len(span) if len(table) else 0):
        span[i] = where(keep, span[i], 0.0)
        for lane in range(min(width, batch - group * width)):
            table[(group * width + lane) * len(span) + i] = flat[i * width + lane]
    meet(team)


@inline
def _load_steps(team: Team, call: Call, group: int, memory: Span) -> tuple[Steps, Span, Span]:
    """The group's problem, a place for one number that holds ‖A‖, and the rest of the memory."""
    room, sparsity, shared, tables = call.room, call.sparsity, call.shared, call.tables
    n = len(sparsity.P.starts) - 1
    size = n + len(sparsity.A.starts) - 1
    P, memory = _cut(memory, room.P)
    A, memory = _cut(memory, room.A)
    vectors, memory = _cut(memory, room.vectors)
    tape, memory = _cut(memory, room.tape)
    sides, vectors = _cut(vectors, size)
    bounds, vectors = _cut(vectors, n + 1)
    primal_steps, vectors = _cut(vectors, n)
    move, vectors = _cut(vectors, size)
    anchor, vectors = _cut(vectors, size)
    image, scratch = _cut(vectors, size)
    read(team, P, tables.P, group, call.batch)
    read(team, A, tables.A, group, call.batch)
    read(team, bounds, tables.bounds, group, call.batch)
    read(team, sides[:n], tables.q, group, call.batch)
    read(team, sides[n:], tables.b, group, call.batch)
    steps = Steps(
        Paneled(Matrix(sparsity.A, A, shared.A, None), sparsity.common.A),
        Paneled(Matrix(sparsity.At, A, shared.At, None), sparsity.common.At),
        Paneled(Matrix(sparsity.P, P, shared.P, None), sparsity.common.P),
        sides,
        bounds[:n],
        primal_steps,
        move,
        anchor,
        image,
        tape,
        CHECK_EVERY + 1 if call.backwards else 2,
        scratch,
    )
    return steps, bounds[n:], memory


@inline
def _share_cones(team: Team, call: Call, memory: Span) -> tuple[Cones, Span]:
    """This member's cones, and the rest of the memory."""
    room, sparsity, count = call.room, call.sparsity, len(call.sparsity.curved.kinds)
    bases, memory = _cut(memory, room.bases)
    guesses, memory = _cut(memory, room.guesses)
    work, memory = _cut(memory, room.work)
    jacobians, memory = _cut(memory, room.jacobians)
    share, own_work = -(-count // members(team)), room.work // max(min(count, members(team)), 1)
    first, last = min(rank(team) * share, count), min((rank(team) + 1) * share, count)
    own, work = product.select(sparsity.curved, first, last), work[rank(team) * own_work :]
    cones = Cones(sparsity.zero, sparsity.linear, own, bases, guesses[first:last], work, jacobians)
    return cones, memory


@kernel
def _first_weight(team: Team, steps: Steps) -> tuple[Mask, Lanes, Lanes]:
    """Where `initial_weight` is ‖q‖/‖b‖ and not one, and those two lengths."""
    cost, bound = lengths(team, steps, steps.sides, steps.sides, 0.0)
    curvature = distance(team, steps.curvature, steps.curvature, 0.0, steps.scratch)
    return (cost > 0.0) & (bound > 0.0) & (curvature == 0.0), cost, bound


@inline
def _go_forward(team: Team, call: Call, group: int, run: Run, norm: Span, trail: Span) -> None:
    steps = run.steps
    read(team, steps.anchor, call.tables.start, group, call.batch)
    assign(team, slot(steps, 0)[0], steps.anchor)
    from_data, cost, bound = _first_weight(team, steps)
    control = first_control(where(from_data, cost / bound, 1.0), norm[0])
    run_blocks(team, run, control, (0, -(-call.steps // CHECK_EVERY)), trail, call.stride)
    # x - x is NaN unless x is finite, and its square cannot overflow.
    flaw = distance(team, steps.sides, steps.sides, 1.0, steps.scratch) + 0.0 * control.norm
    flaw += distance(team, steps.image, steps.image, 1.0, steps.scratch)
    write(team, steps.image, call.end, group, call.batch, flaw == 0.0)
    for i in each(team, 1):
        norm[i] = 1.0
    write(team, norm, call.flaws, group, call.batch, ~(flaw == 0.0))


@inline
def _new_cotangents(team: Team, steps: Steps, room: Room, memory: Span) -> tuple[Cotangents, Span]:
    """Zeros, and a view of the curvature's with a place for that of ‖A‖."""
    n, size = len(steps.curvature), len(steps.image)
    clear(team, memory[: room.dP + room.dA + room.cotangents])
    P, memory = _cut(memory, room.dP)
    A, memory = _cut(memory, room.dA)
    sides, memory = _cut(memory, size)
    bounds, memory = _cut(memory, n + 1)
    primal_steps, memory = _cut(memory, n)
    point, memory = _cut(memory, size)
    anchor, memory = _cut(memory, size)
    image, memory = _cut(memory, size)
    move, memory = _cut(memory, n)
    d = Cotangents(P, A, sides, bounds[:n], primal_steps, point, anchor, image, move, memory[:size])
    return d, bounds


@inline
def _go_back(
    team: Team, call: Call, group: int, run: Run, norm: Span, trail: Span, memory: Span
) -> None:
    steps, out, n = run.steps, call.gradients, len(run.steps.curvature)
    segment, memory = _cut(memory, call.room.segment)
    d, of_bounds = _new_cotangents(team, steps, call.room, memory)
    read(team, d.image, call.end, group, call.batch)
    of_weight, of_norm = reverse.sweep(team, run, d, trail, call.stride, segment)
    from_data, cost, bound = _first_weight(team, steps)
    of_q = where(from_data, of_weight / (cost * cost), 0.0)
    of_b = where(from_data, -of_weight / (bound * bound), 0.0)
    for i in each(team, len(d.sides)):
        d.sides[i] += (of_q if i < n else of_b) * steps.sides[i]
        d.point[i] += d.anchor[i]
    for i in each(team, 1):
        of_bounds[n + i] = of_norm / norm[i]
    read(team, norm, call.flaws, group, call.batch)
    valid = norm[0] == like(norm, 0.0)
    write(team, d.P, out.P, group, call.batch, valid)
    write(team, d.A, out.A, group, call.batch, valid)
    write(team, of_bounds, out.bounds, group, call.batch, valid)
    write(team, d.sides[:n], out.q, group, call.batch, valid)
    write(team, d.sides[n:], out.b, group, call.batch, valid)
    write(team, d.point, out.start, group, call.batch, valid)


@inline
def _set_up(
    team: Team, call: Call, group: int, memory: Span, interrupts: Interrupts
) -> tuple[Run, Span, Span]:
    steps, norm, memory = _load_steps(team, call, group, memory)
    cones, memory = _share_cones(team, call, memory)
    return Run(steps, cones, call.steps, interrupts), norm, memory


@kernel
def forward(
    team: Team, call: Call, group: int, memory: Span, trail: Span, interrupts: Interrupts
) -> None:
    """Write the group's last iterates and flaws, and its part of the trail."""
    run, norm, _ = _set_up(team, call, group, memory, interrupts)
    _go_forward(team, call, group, run, norm, trail[group * call.trail_size :][: call.trail_size])


@kernel
def backward(
    team: Team, call: Call, group: int, memory: Span, trail: Span, interrupts: Interrupts
) -> None:
    """Write the group's gradients, which are zero for a sample with a flaw."""
    run, norm, memory = _set_up(team, call, group, memory, interrupts)
    _go_back(team, call, group, run, norm, trail[group * call.trail_size :], memory)
