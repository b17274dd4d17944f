import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from torch.testing import assert_close

from optlayers import SolveError
from optlayers.recipes.errors import InputError
from optlayers.recipes.studies.power_flow import TUTORIAL, Grid, power_flow, run

RING = Grid(
    edges=[(0, 1), (1, 2), (2, 3), (3, 0)],
    conductance=[2.0, 1.0, 1.5, 1.0],
    max_current=[0.12, math.inf, 1.0, 1.0],
    max_injection=[1.0, -0.2, 0.15, -0.1],
)


def test_the_reference_instance():
    flow, certificate = power_flow(steps=1500)
    assert certificate.tight
    assert certificate.bound == pytest.approx(0.0023556372, abs=1e-9)
    assert flow.losses[-1] == pytest.approx(0.0023556372, abs=1e-7)
    assert flow.voltages.tolist() == pytest.approx(
        [1.14094854, 1.16056441, 1.2, 1.2, 1.2], abs=1e-5
    )
    assert_close(flow.prices, certificate.prices, atol=1e-5, rtol=0)


def test_the_printed_sign_makes_loads_generate():
    demands = [-most for most in TUTORIAL.max_injection[:2]]
    printed = replace(
        TUTORIAL,
        min_injection=[*demands, *[-math.inf] * 3],
        max_injection=[math.inf, math.inf, *TUTORIAL.max_injection[2:]],
    )
    assert power_flow(printed, steps=1)[1].bound == pytest.approx(0.0022024742, abs=1e-9)


def least_losses(grid, extra):
    D = np.eye(4)[[i for i, _ in grid.edges]] - np.eye(4)[[j for _, j in grid.edges]]
    GD = np.array(grid.conductance)[:, None] * D

    def margins(v):
        lines = np.minimum(grid.max_current, 9) ** 2 - (GD @ v) ** 2
        return np.concatenate([grid.max_injection - extra - v * (D.T @ GD @ v), lines])

    return scipy.optimize.minimize(
        lambda v: v @ D.T @ GD @ v,
        np.full(4, 1.1),
        bounds=[grid.voltage] * 4,
        constraints={"type": "ineq", "fun": margins},
        tol=1e-14,
    ).fun


def test_a_congested_ring_matches_slsqp():
    flow, certificate = power_flow(RING, steps=2500)
    prices = [(least_losses(RING, e) - least_losses(RING, -e)) / 2e-4 for e in 1e-4 * np.eye(4)]
    assert certificate.tight
    assert certificate.bound == pytest.approx(least_losses(RING, 0 * np.ones(4)), abs=1e-8)
    assert certificate.prices.tolist() == pytest.approx(prices, abs=1e-4)
    assert flow.losses[-1] == pytest.approx(certificate.bound, abs=1e-5)


def test_a_relaxation_that_burns_power_is_not_called_tight():
    must_run = replace(RING, max_injection=[1.0] * 4, min_injection=[0.001] * 4)
    flow, certificate = power_flow(must_run, steps=10)
    assert not certificate.tight
    assert flow.violation[-1] > 0


def test_impossible_and_malformed_grids():
    with pytest.raises(SolveError, match="INFEASIBLE"):
        power_flow(replace(RING, max_injection=[0.1, -0.2, 0.1, -0.1]))
    with pytest.raises(InputError, match="from 0 to 3"):
        power_flow(replace(RING, edges=[(0, 1), (1, 2), (2, 3), (3, 4)]))


def test_the_study_runs(tmp_path, capsys):
    run(tmp_path)
    assert "0.00235563" in capsys.readouterr().out
    assert (tmp_path / "report.png").exists()
