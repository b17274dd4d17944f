"""Solve planted problems, and compare what comes back with what was planted."""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

import optlayers
from optlayers._conic.constants import (
    INFEASIBLE,
    KKT_TOLERANCE,
    OPTIMAL,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._conic.matvec import data_gradients
from optlayers._conic.standard_form import Point
from optlayers._engines.base import Attempt
from tests.support.planted.problems import plant

FAULTS = ("wrong status", "wrong answer", "wrong gradient")
ANSWER_TOLERANCE, SLOPE_TOLERANCE = 1e-4, 1e-3


class Answers(NamedTuple):
    """For each sample: the status, x, the slope of weights'x, and whether that was warned of."""

    status: np.ndarray
    x: np.ndarray
    slope: np.ndarray
    warned: np.ndarray


def _slope(gradients, directions):
    # What is shared has no direction, so it adds zero to every sample.
    return sum((g * d).sum(-1) for g, d in zip(gradients, directions, strict=True)).numpy()


def through_engine(planted, make_engine):
    """Solve the cone data with `make_engine(pattern)`."""
    engine = make_engine(planted.pattern).trying(Attempt(strict=False, patient=True))
    data = planted.data
    x, y, info = engine.solve(data)
    status = info[:, STATUS].long().numpy()
    if "ray of descent" in planted.name:  # an engine leaves feasibility open
        status = np.where((status == UNBOUNDED) & (planted.status != OPTIMAL), INFEASIBLE, status)
    solved = torch.tensor(status == OPTIMAL)[:, None]
    point = Point(x.where(solved, 0), y.where(solved, 0))
    u, w, error = engine.solve_kkt(data, point, planted.weights() * solved, torch.zeros_like(y))
    u, w = u.where(solved, 0), w.where(solved, 0)
    gradients = data_gradients(engine.pattern, data, point, u, w, [True] * 4)
    warned = ~(error <= KKT_TOLERANCE).numpy()
    return Answers(status, x.numpy(), _slope(gradients, planted.direction), warned)


def through_layer(planted, backend):
    """Solve the CVXPY problem with a `ConvexLayer`."""
    problem, parameters, variable, values, directions = planted.problem()
    layer = optlayers.ConvexLayer(problem, parameters, [variable], backend=backend)
    values = [value.clone().requires_grad_() for value in values]
    solution = layer.solve(*values)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (x,) = solution.variables
        gradients = torch.autograd.grad(x, values, planted.weights(), materialize_grads=True)
    warned = np.zeros(len(x), bool)
    for warning in caught:
        if isinstance(warning.message, optlayers.GradientWarning):
            warned[warning.message.samples] = True
    status = solution.status.numpy()
    return Answers(status, x.detach().numpy(), _slope(gradients, directions), warned)


def judge(planted, answers):
    """A verdict and an error for each sample."""
    truth = (planted.point.x.numpy() / planted.units)[:, : planted.unique]
    misses = np.abs((answers.x / planted.units)[:, : planted.unique] - truth).max(1)
    misses /= np.maximum(np.abs(truth).max(1), 1)
    terms = (planted.weights() * planted.tangent.x).numpy()
    slips = np.abs(answers.slope - terms.sum(1)) / np.maximum(np.linalg.norm(terms, axis=1), 1)
    samples = zip(planted.status, answers.status, misses, slips, answers.warned, strict=True)
    return [_verdict(*sample) for sample in samples]


def _verdict(wanted, status, miss, slip, warned):
    if status != wanted:
        return "undecided" if status == UNCONVERGED else "wrong status", status
    if status != OPTIMAL:
        return "right", 0.0
    if not miss <= ANSWER_TOLERANCE:
        return "wrong answer", miss
    if warned:
        return "gradient warned of", slip
    return "right" if slip <= SLOPE_TOLERANCE else "wrong gradient", slip


def tally(solve, seeds, **options):
    """Count the verdicts on `solve(plant(seed, **options))`, and print all that are not right."""
    counts = Counter()
    for seed in seeds:
        planted = plant(seed, **options)
        try:
            verdicts = judge(planted, solve(planted))
        except NotImplementedError:  # a backend may lack a cone
            counts["refused"] += len(planted.status)
            continue
        counts.update(verdict for verdict, _ in verdicts)
        for kind in sorted({verdict for verdict, _ in verdicts} - {"right"}):
            found = {i: f"{error:.1g}" for i, (v, error) in enumerate(verdicts) if v == kind}
            print(f"seed {seed}: {kind} {found}; {planted.name}, {planted.pattern.cones}")
    return counts
