"""Planted problems, disturbed in ways that must not change their answers.

The solution and every input's gradient are worked out in the clean problem's units, by dense linear
algebra that uses nothing of the package, and then carried into the disturbed one's.
"""

import dataclasses
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from optlayers import GradientWarning
from optlayers._conic.cones import Cones
from optlayers._conic.constants import OPTIMAL, STATUS, UNCONVERGED
from optlayers._conic.matvec import data_gradients
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.backend import Backend
from optlayers.settings import resolve
from tests.support.planted.problems import SAMPLES, linearized, random_cones, regular_samples

DISTURBANCES = (
    "noise for zeros",
    "a row of noise",
    "a column of noise",
    "a repeated equality",
    "units",
    "units inside cones",
    "float32",
)
LARGE_EVERY = 40  # seeds; a large problem has 30 to 300 variables
CONDITIONS = 1e3, 1e5  # the worst KKT matrix of a small and of a large problem, when clean
ANSWER_TOLERANCE, GRADIENT_TOLERANCE = 1e-6, 1e-4  # of each tensor's largest entry
ZERO_FLOOR = 1e-3  # a tensor counts as at least this in the clean units, as it may be zero
SINGLE = float(np.finfo(np.float32).eps)


@dataclasses.dataclass
class Dense:
    """A batch with its solution, a cotangent g of x, and the adjoint (u, w) that belongs to g."""

    cones: Cones
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    y: np.ndarray
    g: np.ndarray
    u: np.ndarray
    w: np.ndarray

    def add_row(self, at, row, b, is_equality):
        self.A, self.b = np.insert(self.A, at, row, 1), np.insert(self.b, at, b, 1)
        self.y, self.w = (np.insert(v, at, 0, 1) for v in (self.y, self.w))
        field = "zero" if is_equality else "nonnegative"
        self.cones = dataclasses.replace(self.cones, **{field: getattr(self.cones, field) + 1})


class Disturbed(NamedTuple):
    name: str
    pattern: Pattern
    data: ConeData
    truth: Dense
    clean_units: Dense  # what a number of size one in the clean problem has become
    allowed: np.ndarray  # the error that noise and the inputs' rounding may cause, for each sample
    rounding: float
    repeats: tuple | None  # an equality, its copy, and the factor between them


def _large_cones(rng):
    size = int(rng.integers(3, 16))
    small = random_cones(rng)
    counts = (small.zero * size, (small.nonnegative + 5) * size)
    return Cones(*counts, small.second_order * size, small.semidefinite, small.exponential * size)


def _clean(rng, count, large):
    samples, shared = None, rng.random() < 0.3
    while not samples:
        cones = _large_cones(rng) if large else random_cones(rng)
        samples = regular_samples(rng, cones, count, shared, CONDITIONS[large])
    F, A, x, s, y = (np.stack([getattr(each, name).real for each in samples]) for name in "FAxsy")
    x[:, 1:] *= rng.random(x[:, 1:].shape) < 0.7  # so that q and b have zeros too
    P, g, n = F.mT @ F, rng.standard_normal(x.shape), x.shape[1]
    systems = np.stack(
        [linearized(f, a, *e.tangents) for f, a, e in zip(F, A, samples, strict=True)]
    )
    adjoint = np.linalg.solve(systems.mT, np.hstack([g, 0 * s])[..., None])[..., 0]
    q, b = -_times(P, x) - _times(A.mT, y), _times(A, x) + s
    return Dense(cones, P, q, A, b, x, y, g, adjoint[:, :n], adjoint[:, n:]), np.linalg.cond(
        systems
    )


def _times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def _automorphism(rng, cones):
    """A matrix that maps K onto itself, once some second-order cones are rotated, and which."""

    def factor():
        return 10 ** rng.uniform(-6, 6)

    blocks, rotated = [np.eye(cones.zero + cones.nonnegative)], []
    for index, size in enumerate(cones.second_order):
        blocks.append(np.eye(size))
        if size > 2:
            boost = factor()
            blocks[-1][:2, :2] = np.array([[boost, boost], [1 / boost, -1 / boost]]) / np.sqrt(2)
            rotated.append(index)
    for side in cones.semidefinite:
        factors = np.sqrt([factor() for _ in range(side)])
        blocks.append(np.diag(np.outer(factors, factors)[np.triu_indices(side)]))
    for _ in range(cones.exponential):
        growth = factor()
        blocks.append(np.array([[1, np.log(growth), 0], [0, 1, 0], [0, 0, growth]]))
    for alpha in cones.power:
        first, second = factor(), factor()
        blocks.append(np.diag([first, second, first**alpha * second ** (1 - alpha)]))
    return block_diag(*blocks), dataclasses.replace(cones, rotated=tuple(rotated))


def _change_units(problem, rows, inverse, columns, cost):
    """Slacks become `rows` times themselves, x becomes columns∘x, and the objective cost times."""
    return dataclasses.replace(
        problem,
        P=cost * problem.P / np.outer(columns, columns),
        q=cost * problem.q / columns,
        A=rows @ problem.A / columns,
        b=problem.b @ rows.T,
        x=problem.x * columns,
        y=cost * problem.y @ inverse,
        g=problem.g / columns,
        u=problem.u * columns / cost,
        w=problem.w @ inverse,
    )


def disturb(seed, count=SAMPLES):
    """`count` samples of one pattern, with the disturbance `seed % 7` and perhaps others."""
    rng, large = np.random.default_rng([seed, 1]), seed % LARGE_EVERY == LARGE_EVERY - 1
    chosen = [name for i, name in enumerate(DISTURBANCES) if i == seed % 7 or rng.random() < 0.2]
    problem, condition = _clean(rng, count, large)
    level, repeats = 10 ** rng.uniform(-30, -12 if large else -10), None

    def noise(*shape):
        return level * rng.standard_normal(shape)

    if "a column of noise" in chosen:  # a variable that only its own cost holds in place
        target, g = rng.standard_normal((2, count, 1))
        problem.P = np.pad(problem.P, ((0, 0), (0, 1), (0, 1)))
        problem.P[:, -1, -1] = 1
        problem.A = np.concatenate([problem.A, noise(*problem.b.shape, 1)], 2)
        for name, more in {"q": -target, "x": target, "g": g, "u": g}.items():
            setattr(problem, name, np.hstack([getattr(problem, name), more]))
    n = problem.x.shape[1]
    if "a row of noise" in chosen:
        problem.add_row(problem.cones.zero, noise(count, n), rng.uniform(0.5, 2, count), False)
    if "a repeated equality" in chosen and (zero := problem.cones.zero):
        repeats = row, _, factor = rng.integers(zero), zero, rng.uniform(0.3, 3)
        error = 1 + 10 ** rng.uniform(-16, -10) * rng.standard_normal(count)
        problem.add_row(zero, factor * problem.A[:, row], factor * problem.b[:, row] * error, True)
    if "noise for zeros" in chosen:
        for part in (problem.q, problem.A, problem.b):
            part += (part == 0) * (rng.random(part.shape[1:]) < 0.7) * noise(*part.shape)

    m, split = problem.b.shape[1], int(rng.integers(n))
    rows, columns, cost = np.eye(m), np.ones(n), 1.0
    if "units inside cones" in chosen:
        rows, problem.cones = _automorphism(rng, problem.cones)
    inverse = np.linalg.inv(rows)
    if "units" in chosen:
        cones, spread = problem.cones, rng.choice([0, 1.5, 3])
        sizes = (1,) * (cones.zero + cones.nonnegative) + cones.curved_sizes
        each = 10 ** (
            np.repeat(rng.uniform(-spread, spread, len(sizes)), sizes) + rng.uniform(-6, 6)
        )
        rows, inverse = each[:, None] * rows, inverse / each
        columns = 10 ** (
            rng.uniform(-spread, spread, n) + rng.uniform(-6, 6, 2)[1 * (np.r_[:n] < split)]
        )
        cost = 10 ** rng.uniform(-6, 6)
        repeats = repeats and (*repeats[:2], repeats[2] * each[repeats[1]] / each[repeats[0]])
    ones = Dense(problem.cones, *(np.ones(v.shape) for v in dataclasses.astuple(problem)[1:]))
    ones = _change_units(ones, abs(rows), abs(inverse), columns, cost)
    problem = _change_units(problem, rows, inverse, columns, cost)

    in_A = problem.A.any(0)
    in_A[problem.cones.rotated_rows] = in_A[problem.cones.rotated_rows].any(0)
    P_at, A_at = np.nonzero(problem.P.any(0)), np.nonzero(in_A)
    parts = [problem.P[:, *P_at], problem.q, problem.A[:, *A_at], problem.b]
    parts = [torch.tensor(part[:1] if (part == part[0]).all() else part) for part in parts]
    single = "float32" in chosen
    data = ConeData(*((part.float().double() if single else part).contiguous() for part in parts))
    pattern = Pattern(n, problem.cones, *P_at, *A_at, blocks=tuple(sorted({0, split})))
    # A shear of the exponential cone, by up to 14, magnifies the rounding of its rows.
    allowed = single * SINGLE * condition * (30 if "units inside cones" in chosen else 3)
    # The truth is that of the clean problem, which noise of this level does move a little.
    allowed += any("noise" in name for name in chosen) * level * condition
    name = ", ".join(chosen)
    return Disturbed(name, pattern, data, problem, ones, allowed, single * 4 * SINGLE, repeats)


def _error(found, exact, unit, allowed):
    """Each sample's largest error beyond what rounding allows, relative to its largest entry."""
    largest = abs(exact).max(1, keepdims=True, initial=0)
    error = abs(found - exact) - allowed[:, None] * (largest + abs(unit))
    return np.nan_to_num(error / (largest + ZERO_FLOOR * abs(unit)), nan=np.inf).max(1, initial=0)


def _gradients(case, x, y, u, w):
    if case.repeats:  # the two multipliers count only together
        (row, copy, factor), y, w = case.repeats, y.copy(), w.copy()
        for v in (y, w):
            v[:, row], v[:, copy] = v[:, row] + factor * v[:, copy], 0
    data = ConeData(*(part.expand(len(x), -1) for part in case.data))
    x, y, u, w = map(torch.tensor, (x, y, u, w))
    return [
        part.numpy() for part in data_gradients(case.pattern, data, Point(x, y), u, w, [True] * 4)
    ]


def judge(case, backend="auto"):
    """A verdict and an error for each sample."""
    truth, ones, solver = case.truth, case.clean_units, Backend(case.pattern, resolve(backend))
    batch = (len(truth.x),)
    (x, y, info), _ = solver.solve(case.data, None, batch, case.rounding)
    status, warned = info[:, STATUS].numpy(), np.zeros(batch, bool)
    g = torch.tensor(truth.g * (status == OPTIMAL)[:, None])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GradientWarning)
        u, w = solver.solve_kkt_nonzero(case.data, Point(x, y), g, torch.zeros_like(y), batch)
    for warning in caught:
        warned[warning.message.samples] = True

    blocks = (np.split(v, case.pattern.blocks[1:], 1) for v in (x.numpy(), truth.x, ones.x))
    miss = np.max([_error(*block, case.allowed) for block in zip(*blocks, strict=True)], 0)
    found = _gradients(case, *(part.numpy() for part in (x, y, u, w)))
    exact, units = (_gradients(case, v.x, v.y, v.u, v.w) for v in (truth, ones))
    parts = zip(found, exact, units, strict=True)
    slip = np.max([_error(*part, 100 * case.allowed) for part in parts], 0)
    verdicts = np.select(
        [
            status == UNCONVERGED,
            status != OPTIMAL,
            miss > ANSWER_TOLERANCE,
            warned,
            slip > GRADIENT_TOLERANCE,
        ],
        ["undecided", "wrong status", "wrong answer", "gradient warned of", "wrong gradient"],
        "right",
    )
    return verdicts, np.where(verdicts == "wrong answer", miss, slip)


def tally(seeds, backend="auto", **options):
    """Count the verdicts, and print all that are not right."""
    counts = Counter()
    for seed in seeds:
        case = disturb(seed, **options)
        try:
            verdicts, errors = judge(case, backend)
        except NotImplementedError:  # a backend may lack a cone
            counts["refused"] += len(case.allowed)
            continue
        counts.update(verdicts.tolist())
        for kind in sorted(set(verdicts.tolist()) - {"right"}):
            found = {i: f"{errors[i]:.1g}" for i in np.flatnonzero(verdicts == kind).tolist()}
            print(f"seed {seed}: {kind} {found}; {case.name}; {case.pattern.cones}", flush=True)
    return counts
