from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch

from optlayers import SolveError
from optlayers.recipes.errors import InputError
from optlayers.recipes.studies.landing import Vehicle, land, rocket, run


def test_the_reference_instance():
    start = torch.tensor([[5.0, 2, -1], [5, 1, 0]], dtype=torch.float64, requires_grad=True)
    plan = land(start)
    (gradient,) = torch.autograd.grad(plan.states[0, -1].square().sum(), start)
    assert plan.cost[0].item() == pytest.approx(8.07263705, abs=1e-6)
    assert gradient[0].tolist() == pytest.approx([14.242641, 0.205267, -0.102633], abs=1e-5)
    assert plan.tight.tolist() == [True, False]


def test_a_tight_plan_solves_the_nonconvex_problem():
    vehicle = replace(rocket(1.0), steps=8, miss_weight=0.5)
    start = np.array([-4, 9, 1.5, -1])

    def cost(u):
        z = start
        for thrust in u.reshape(-1, 2):
            z = vehicle.dynamics @ z + vehicle.control @ thrust + vehicle.drift
        return np.hypot(u[::2], u[1::2]).sum() + 0.5 * z @ z

    def margins(u):
        size = np.hypot(u[::2], u[1::2])
        return np.concatenate([size - 0.6, 2 - size, u[1::2] - size / 2])

    constraint = {"type": "ineq", "fun": margins}
    local = scipy.optimize.minimize(cost, np.tile([0, 1.0], 8), constraints=constraint, tol=1e-12)
    plan = land(start, vehicle)
    assert plan.tight
    assert margins(plan.controls.numpy().ravel()).min() > -1e-6
    assert plan.cost.item() == pytest.approx(local.fun, abs=1e-5)


def test_impossible_and_malformed_instances():
    with pytest.raises(SolveError, match="INFEASIBLE"):
        land([5, 2, -1], Vehicle(miss_weight=None))
    with pytest.raises(InputError, match=r"direction must have shape \(3,\)"):
        land([5, 2, -1], Vehicle(direction=(1, 0)))


def test_the_study_runs(tmp_path, capsys):
    run(tmp_path)
    assert "8.07263" in capsys.readouterr().out
    assert (tmp_path / "report.png").exists()
