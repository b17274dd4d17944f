"""The optimality conditions, linearized at a point and solved in its frame.

Every cone's part has the form y = centre - Gs. A proximal step on it, with H = (G + δI)⁻¹, takes
the usual quasi-definite matrix. An exponential cone has G from its ray, and any other cone has
G = D(I - D)⁻¹.
"""

from typing import NamedTuple

from optlayers._engines.kernels import kkt
from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Layout, Operator, part
from optlayers._engines.kernels.graded import frame as frames
from optlayers._engines.kernels.graded import rays
from optlayers._engines.kernels.graded.frame import Frame
from optlayers._engines.kernels.graded.rays import Row
from optlayers._engines.kernels.kkt import System
from optlayers._engines.kernels.linalg.triples import load, store
from optlayers._engines.kernels.linalg.vectors import copy, copy_where, fill
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like
from optlayers._engines.kernels.simd.spans import Arena, Span, take

SHIFT = 1e-8  # δ


class Model(NamedTuple):
    z: Span
    s: Span
    rays: Span
    frame: Frame
    D: Operator  # this and the rest are in the frame's units
    compliance: Span  # the spectrum of H
    centre: Span


@kernel
def new_model(problem: Problem, z: Span, arena: Arena) -> Model:
    m, frame = len(problem.b), frames.new_frame(problem, arena)
    point, all_rays = take(arena, len(z)), take(arena, rays.LENGTH * (frame.last - frame.first))
    D = product.new_operator(problem.cones, arena)
    copy(point, z)
    fill(D.spectrum, 1.0)
    fill(D.u, 0.0)
    fill(D.w, 0.0)
    return Model(point, take(arena, m), all_rays, frame, D, take(arena, m), take(arena, m))


@inline
def ray_of(model: Model, c: int) -> Span:
    return model.rays[rays.LENGTH * (c - model.frame.first) :]


@inline
def rows_of(cones: Layout, c: int, s: Span, y: Span) -> Row:
    return Row(s[cones.rows[c] :], y[cones.rows[c] :])


@kernel
def settle(problem: Problem, model: Model, residual: Span, arena: Arena) -> Lanes:
    """Make the curved cones' s and y complementary, take the frame there, and return the error."""
    (z, s, _, frame, D, _, projection), cones, n = model, problem.cones, len(problem.q)
    y, unit = z[n:], frame.unit[n:]
    for c in range(frame.first, frame.last):
        sizes = rows_of(cones, c, frame.slacks[n:], frame.entries[n:])
        rays.settle(ray_of(model, c), rows_of(cones, c, s, y), sizes)
    frames.measure(problem, frame, z, arena)
    for others in frames.other_cones(cones, frame):
        begin, end = others.rows[0], others.rows[len(others.kinds)]
        for i in range(begin, end):
            s[i] = y[i] / unit[i] - s[i] * unit[i]
        product.project_curved(others, s, projection, D, D.spectrum)
        for i in range(begin, end):
            s[i], y[i] = (projection[i] - s[i]) / unit[i], projection[i] * unit[i]
    mark = arena.used[0]
    error = frames.error_of(problem, frame, z, s, residual, take(arena, n))
    arena.used[0] = mark
    return error


@kernel
def factor(framed: Problem, model: Model, system: System) -> bool:
    """Factor, once the linear rows have their D. False if told to stop."""
    cones, D, H = framed.cones, model.D, system.H
    for i in range(len(D.spectrum)):
        rest = 1.0 - D.spectrum[i]
        model.compliance[i] = rest / (D.spectrum[i] + SHIFT * rest)
    product.write_blocks(cones, D, model.compliance, len(cones.kinds), H)
    unit, zero, one = (
        model.frame.unit[len(framed.q) :],
        like(H.diagonal, 0.0),
        like(H.diagonal, 1.0),
    )
    for c in range(model.frame.first, model.frame.last):
        ray, at = ray_of(model, c), part(cones.rows, c)
        rays.linearize(ray, unit[at], model.centre[at])
        first = rays.comply(ray, SHIFT, (one, zero, zero))
        second = rays.comply(ray, SHIFT, (zero, one, zero))
        store(H.diagonal[at], (first[0], second[1], rays.comply(ray, SHIFT, (zero, zero, one))[2]))
        store(H.coupling[part(cones.couplings, c)], (first[1], first[2], second[2]))
    return kkt.factor(framed, system, one, SHIFT)


@kernel
def improve(
    framed: Problem, model: Model, system: System, z: Span, c: Span, lanes: Mask, arena: Arena
) -> None:
    """One proximal step for Kz + c + (0, s) = 0 and y = centre - Gs."""
    n, cones, mark = len(framed.q), framed.cones, arena.used[0]
    step, excess, pull = system.work, take(arena, len(z)), take(arena, len(z) - n)
    frames.times(framed, z, step[: len(z)], excess)
    for k in range(len(z)):
        step[k] += c[k]
    for i in range(len(pull)):
        excess[i] = z[n + i] - model.centre[i] + SHIFT * step[n + i]
    product.apply(cones, model.D, model.compliance, excess, pull)
    for cone in range(model.frame.first, model.frame.last):
        at = part(cones.rows, cone)
        store(pull[at], rays.comply(ray_of(model, cone), SHIFT, load(excess[at])))
    for i in range(len(pull)):
        step[n + i] -= pull[i]
    fill(step[len(z) :], 0.0)
    kkt.solve(system, step)
    for k in range(len(z)):
        step[k] = z[k] - step[k]
    copy_where(lanes, z, step)
    arena.used[0] = mark
