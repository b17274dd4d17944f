"""The planted answers are those of an outside solver, and the judge sees what is wrong."""

import cvxpy as cp
import numpy as np
import pytest

from optlayers._conic.constants import INFEASIBLE, OPTIMAL, UNBOUNDED, UNCONVERGED
from tests.support.planted import judge, plant
from tests.support.planted.verdicts import Answers

STATUSES = {"optimal": OPTIMAL, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED}


def outside_solver(planted):
    problem, parameters, x, values, directions = planted.problem()

    def solve(sample, step=0.0):
        for parameter, value, direction in zip(parameters, values, directions, strict=True):
            moved = (value + step * direction).numpy()
            parameter.value = moved[sample] if moved.ndim == 2 else moved
        problem.solve(cp.SCS, eps=1e-11, max_iters=50_000, warm_start=False)
        return STATUSES[problem.status.removesuffix("_inaccurate")], x.value

    return solve


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", [seed for seed in range(20) if seed % 5 != 4])
def test_answers_are_those_of_scs(seed):
    planted = plant(seed, count=2)
    solve, known = outside_solver(planted), slice(planted.unique)
    for sample, wanted in enumerate(planted.status):
        status, x = solve(sample)
        assert status == wanted or (status == UNBOUNDED and "ray of descent" in planted.name)
        if wanted == OPTIMAL:
            np.testing.assert_allclose(x[known], planted.point.x[sample, known], atol=1e-6)
        if planted.name == "solvable":
            slope = (solve(sample, 1e-5)[1] - solve(sample, -1e-5)[1]) / 2e-5
            np.testing.assert_allclose(slope, planted.tangent.x[sample], atol=1e-3)


def test_the_judge_names_each_fault():
    planted = plant(0, count=7)
    x, status = planted.point.x.numpy().copy(), planted.status.copy()
    slope = (planted.weights() * planted.tangent.x).sum(1).numpy()
    status[1], status[2] = INFEASIBLE, UNCONVERGED
    x[3, 0] += 0.01
    slope[4:] += [0.1, 0.1, np.nan]
    verdicts = judge(planted, Answers(status, x, slope, np.arange(7) == 5))
    assert [verdict for verdict, _ in verdicts] == [
        "right",
        "wrong status",
        "undecided",
        "wrong answer",
        "wrong gradient",
        "gradient warned of",
        "wrong gradient",
    ]
