"""Cone programs built around their answers.

A solvable sample is a path t -> (P, A, x, s, y) with s and y complementary all along it. Setting
q = -Px - A'y and b = Ax + s makes x(t) the solution, so dx/dt is known without solving anything.
The other samples are built around a Farkas certificate.
"""

import dataclasses
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

from optlayers._conic.cones import Cones
from optlayers._conic.constants import INFEASIBLE, OPTIMAL, UNBOUNDED
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.external.cvxpy_model import in_cones, product
from tests.support.planted.complementary import STEP, Dice, complementary_pair

KINDS = ("solvable", "degenerate", "infeasible", "unbounded", "scaled")
SAMPLES = 25  # to one pattern
CONDITION = 1e3  # the worst KKT matrix kept, so that a small residual means a small error


@dataclasses.dataclass
class Sample:
    """One dense problem, with P = F'F. Imaginary parts are derivatives along the path."""

    F: np.ndarray
    A: np.ndarray
    x: np.ndarray
    s: np.ndarray
    y: np.ndarray
    status: int = OPTIMAL
    q_shift: np.ndarray | float = 0.0
    tangents: tuple = ()  # bases of the changes of s and of y that keep them complementary


class Planted(NamedTuple):
    """Samples of one pattern. The answers mean something only where the status is optimal."""

    name: str
    pattern: Pattern
    data: ConeData
    direction: ConeData  # a change of the data, along which the solution moves by `tangent`
    status: np.ndarray
    point: Point
    tangent: Point
    unique: int  # this many leading entries of x are determined; y is if they all are
    units: np.ndarray  # of x, for measuring errors
    F_at: tuple  # the rows and columns of F's entries
    F: np.ndarray  # their values, complex

    def problem(self):
        """The same in CVXPY: (problem, parameters, x, values, directions)."""
        pattern, x = self.pattern, cp.Variable(self.pattern.n)
        F, q, A, b = (cp.Parameter(part.shape[1] or 1) for part in (self.F, *self.data[1:]))
        cost = q @ x
        if self.F.size:
            cost += cp.sum_squares(product(F, *self.F_at, self.F_at[0].max() + 1, x)) / 2
        slack = b - product(A, pattern.A_rows, pattern.A_columns, pattern.m, x)
        problem = cp.Problem(cp.Minimize(cost), in_cones(slack, pattern.cones))
        values = (torch.tensor(self.F.real), *self.data[1:])
        directions = (torch.tensor(self.F.imag / STEP), *self.direction[1:])
        used = slice(0 if self.F.size else 1, None)
        values, directions = ([v.squeeze(0) for v in vs[used]] for vs in (values, directions))
        return problem, [F, q, A, b][used], x, values, directions

    def weights(self):
        """The cotangent of x whose product with `tangent.x` is the known slope."""
        weights = np.random.default_rng(0).standard_normal(self.point.x.shape) / self.units
        weights[:, self.unique :] = weights[self.status != OPTIMAL] = 0
        return torch.tensor(weights)


def random_cones(rng):
    def count(chance, most):
        return int(rng.integers(1, most + 1)) if rng.random() < chance else 0

    cones = Cones(
        zero=count(0.6, 3),
        nonnegative=count(0.7, 10),
        second_order=tuple(rng.integers(2, 6, count(0.35, 3)).tolist()),
        semidefinite=tuple(rng.integers(2, 5, count(0.3, 2)).tolist()),
        exponential=count(0.3, 3),
        power=tuple(rng.uniform(0.1, 0.9, count(0.3, 3)).round(2).tolist()),
    )
    return cones if cones.rows else random_cones(rng)


def _tangents(s, y):
    return np.split(np.linalg.svd(np.hstack([s.imag, y.imag]) / STEP)[2][: s.shape[1]].T, 2)


def linearized(F, A, ds, dy):
    """The optimality conditions along the pairs' tangents. If this is regular, it fixes x and y."""
    return np.block([[F.T @ F, A.T @ dy], [A, ds]])


def regular_samples(rng, cones, count, shared, condition=CONDITION):
    """Samples of one pattern with unique, differentiable solutions; None if those are rare."""
    m, active = cones.rows, rng.integers(cones.nonnegative + 1)
    many, one = Dice(rng, m + 3), Dice(rng, 1)
    s_moves, y_moves = (
        np.linalg.matrix_rank(part.imag / STEP, tol=1e-9)
        for part in complementary_pair(many, cones, active)
    )
    rank = rng.choice([0, 0, 2, 5, 8]) * max(1, m // 30)
    n = max(2, rng.integers(m - s_moves, y_moves + rank + 1))
    F_mask = np.eye(n, dtype=bool)[rng.permutation(n)[:rank]]
    F_mask |= rng.random(F_mask.shape) < rng.choice([0, 0.3, 1])
    A_mask = rng.random((m, n)) < rng.choice([0.4, 0.7, 1])
    A_mask[:, 0] = True  # so that a ray can reach every row
    F, A = one.normal(*F_mask.shape)[0].real, one.normal(m, n)[0].real
    samples, attempts = [], 0
    while len(samples) < count:
        attempts += 1
        if attempts > 8 * (len(samples) + 1):
            return None
        if not shared:
            F, A = one.normal(*F_mask.shape)[0], one.normal(m, n)[0]
        s, y = complementary_pair(many, cones, active)
        tangents = _tangents(s, y)
        if np.linalg.cond(linearized(F.real * F_mask, A.real * A_mask, *tangents)) < condition:
            x = one.normal(n)[0]
            samples.append(Sample(F * F_mask, A * A_mask, x, s[0], y[0], tangents=tangents))
    return samples


def _steer(matrix, vector, target):
    """The nearest matrix of the same pattern that maps the vector to the target."""
    reach = (matrix != 0) * vector
    lengths = np.maximum((reach**2).sum(1), 1e-300)
    steered = matrix + reach * ((target - matrix @ vector) / lengths)[:, None]
    return np.where(np.abs(steered) < 1e-12, 0, steered)


def _make_infeasible(rng, cones, sample):
    """Make y a certificate: A'y = 0 and b'y < 0. The dual stays feasible."""
    ray = sample.y.real
    if ray.any():
        sample.A = _steer(sample.A.real.T, ray, 0).T
        sample.s = sample.s.real - 10 ** rng.uniform(-2, 0.5) * ray / np.linalg.norm(ray)
        sample.y = complementary_pair(Dice(rng, 1), cones, state="tight")[1][0]
        sample.status = INFEASIBLE


def _make_unbounded(rng, cones, sample):
    """Plant a ray d with Fd = 0, -Ad = s and q'd < 0, and a strictly feasible point."""
    n = len(sample.x)
    ray = rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n) * np.r_[1, rng.random(n - 1) < 0.6]
    sample.F, sample.A = _steer(sample.F.real, ray, 0), _steer(sample.A.real, ray, -sample.s.real)
    sample.q_shift = -(10 ** rng.uniform(-2, 0.5)) * ray / np.linalg.norm(ray)
    sample.s = complementary_pair(Dice(rng, 1), cones, state="slack")[0][0]
    sample.status = UNBOUNDED


def _add_rows(sample, at, rows, slacks):
    """Rows with zero multipliers, which leave the solution as it is."""
    sample.A = np.vstack([sample.A[:at], rows, sample.A[at:]])
    sample.s = np.r_[sample.s[:at], slacks, sample.s[at:]]
    sample.y = np.r_[sample.y[:at], np.zeros(len(rows)), sample.y[at:]]


def _add_column(sample, F_column, A_column):
    sample.F, sample.A = np.c_[sample.F, F_column], np.c_[sample.A, A_column]
    sample.x = np.r_[sample.x, 0]


def _make_degenerate(rng, cones, samples):
    """Change the samples in one of four ways; return its name, the cones and `unique`."""
    flaw = rng.choice(["repeated rows", "touching rows", "free auxiliary", "twin columns"])
    one, zero, n = Dice(rng, 1), cones.zero, len(samples[0].x)
    copies = rng.integers(zero, zero + cones.nonnegative, 3) if cones.nonnegative else []
    for sample in samples:
        if flaw == "repeated rows":
            _add_rows(sample, zero, 2 * sample.A[copies], 2 * sample.s[copies])
            _add_rows(sample, zero, np.arange(1, zero + 1)[None] @ sample.A[:zero], [0])
        elif flaw == "touching rows":  # a degenerate vertex, or a kink
            _add_rows(sample, zero, one.normal(2, n)[0], [0, 0])
        elif flaw == "free auxiliary":  # bounded on one side only, and of no cost
            _add_rows(sample, zero, one.normal(1, n)[0], one.positive(1)[0])
            _add_column(sample, np.zeros(len(sample.F)), -np.eye(len(sample.A))[zero])
        else:
            _add_column(sample, sample.F[:, -1], sample.A[:, -1])
    zero += int(flaw == "repeated rows")
    nonnegative = len(samples[0].s) - zero - sum(cones.curved_sizes)
    cones = dataclasses.replace(cones, zero=zero, nonnegative=nonnegative)
    return flaw, cones, n - int(flaw == "twin columns")


def _units(rng, cones, n):
    """Factors for the rows, the variables and the objective, over twelve orders of magnitude."""
    sizes = (1,) * (cones.zero + cones.nonnegative) + cones.curved_sizes
    spread = rng.choice([0, 1.5, 3])
    rows = np.repeat(rng.uniform(-spread, spread, len(sizes)), sizes) + rng.uniform(-3, 3)
    columns = rng.uniform(-spread, spread, n) + rng.uniform(-3, 3)
    return 10**rows, 10**columns, 10 ** rng.uniform(-6, 6)


def _pack(name, cones, samples, shared, unique, rows=1.0, units=1.0, cost=1.0):
    F, A, x, s, y = (np.stack([getattr(each, field) for each in samples]) for field in "FAxsy")
    shift = np.stack([np.broadcast_to(each.q_shift, x.shape[1]) for each in samples])
    F, A = np.sqrt(cost) * F / units, np.reshape(rows, (-1, 1)) * A / units
    x, s, y = x * units, s * rows, cost * y / rows
    P = F.swapaxes(1, 2) @ F
    q = cost * shift / units - np.einsum("bij,bj->bi", P, x) - np.einsum("bij,bi->bj", A, y)
    b = np.einsum("bij,bj->bi", A, x) + s
    F_at, P_at, A_at = (np.nonzero(matrix.any(0)) for matrix in (F, P, A))
    kept = slice(1 if shared else None)
    parts = (P[kept, *P_at], q, A[kept, *A_at], b, x, y)
    values = [torch.tensor(part.real).contiguous() for part in parts]
    changes = [torch.tensor(part.imag / STEP).contiguous() for part in parts]
    return Planted(
        name=name,
        pattern=Pattern(x.shape[1], cones, *P_at, *A_at),
        data=ConeData(*values[:4]),
        direction=ConeData(*changes[:4]),
        status=np.array([each.status for each in samples]),
        point=Point(*values[4:]),
        tangent=Point(*changes[4:]),
        unique=unique,
        units=units * np.ones(x.shape[1]),
        F_at=F_at,
        F=F[kept, *F_at],
    )


def plant(seed, count=SAMPLES, cones=None):
    """`count` samples of one pattern, of the kind `KINDS[seed % 5]`."""
    rng = np.random.default_rng(seed)
    name = kind = KINDS[seed % len(KINDS)]
    if scaled := kind == "scaled":
        kind = rng.choice(KINDS[:4], p=[0.55, 0.15, 0.15, 0.15])
        name = f"scaled {kind}"
    shared, samples, wanted = kind == "solvable" and rng.random() < 0.4, None, cones
    while not samples:
        cones = wanted or random_cones(rng)
        samples = regular_samples(rng, cones, count, shared)
    unique = len(samples[0].x)
    if kind == "degenerate":
        flaw, cones, unique = _make_degenerate(rng, cones, samples)
        name += f" ({flaw})"
    elif kind != "solvable":
        spoil = _make_infeasible if kind == "infeasible" else _make_unbounded
        for sample in samples:
            if rng.random() < 0.8:  # the rest are neighbours that must not suffer
                spoil(rng, cones, sample)
    if kind == "infeasible" and rng.random() < 0.25:
        name += " (with a ray of descent)"
        for sample in samples:
            _add_column(sample, np.zeros(len(sample.F)), np.zeros(len(sample.A)))
            sample.q_shift = np.r_[np.zeros(unique), -float(sample.status == INFEASIBLE)]
    units = _units(rng, cones, len(samples[0].x)) if scaled else ()
    return _pack(name, cones, samples, shared, unique, *units)
