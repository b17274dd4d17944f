"""Each method of the kernels by itself, on planted problems, and how a batch is shared out."""

import threading
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.workloads import sum_rate
from optlayers import PDHG, ConvexLayer
from optlayers._conic.constants import INVALID, ITERATIONS, OPTIMAL, STATUS, UNCONVERGED
from optlayers._conic.optimality import verify
from optlayers._conic.standard_form import ConeData, Point
from optlayers._engines.kernels import call, plan, stages
from optlayers._engines.kernels.engine import KernelEngine
from optlayers._engines.kernels.entries import Stage
from tests.support.planted import FAULTS, KINDS, plant, tally, through_engine

SOLVABLE = range(0, 12 * len(KINDS), len(KINDS))


def engine_for(pattern, **settings):
    return KernelEngine(pattern, PDHG(**settings))


def verdicts(seeds, **options):
    counts = tally(lambda planted: through_engine(planted, engine_for), seeds, **options)
    assert not any(counts[fault] for fault in FAULTS)
    return Counter({verdict: count / counts.total() for verdict, count in counts.items()})


@pytest.mark.parametrize("count", [1, 11])
def test_decides_planted_problems_in_one_lane_and_in_many(count):
    assert verdicts(range(100), count=count)["right"] >= 0.99


@pytest.mark.parametrize(
    "schedule",
    [[(0, 0, True)], [(2000, 6, False), (20_000, 6, False)]],
    ids=["interior", "pdhg and newton"],
)
def test_each_finish_needs_no_other(schedule, monkeypatch):
    monkeypatch.setattr(
        stages.Solver, "_stages", lambda *_: (Stage(1e-10, *stage) for stage in schedule)
    )
    assert verdicts(SOLVABLE)["right"] >= 0.99


def test_without_room_for_a_factor_pdhg_and_minres_do_the_work(monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    assert verdicts(SOLVABLE)["right"] >= 0.95


@pytest.mark.parametrize("seed", SOLVABLE)
def test_evidence_holds_up_to_the_check_in_torch(seed):
    planted = plant(seed)
    x, y, info = engine_for(planted.pattern).solve(planted.data)
    assert not info[:, STATUS].any()
    # Its slack is another, and so are its residuals on a curved cone.
    assert not verify(planted.pattern, planted.data, Point(x, y), 3e-8)[:, STATUS].any()


@pytest.mark.parametrize("seed", [1, 6, 11, 16])
def test_neighbours_do_not_change_an_answer_by_one_bit(seed):
    planted = plant(seed)
    engine, (P, q, A, b) = engine_for(planted.pattern), planted.data
    clean = engine.solve(planted.data)
    q, b, untouched = q.clone(), b.clone(), torch.arange(len(q)) % 4 > 1
    q[0::4], b[1::4] = torch.nan, 1e6 * torch.randn_like(b[1::4])
    spoiled = engine.solve(ConeData(P, q, A, b))
    assert (spoiled.info[0::4, STATUS] == INVALID).all()
    for got, want in zip(spoiled, clean, strict=True):
        assert torch.equal(got[untouched], want[untouched])


@pytest.mark.parametrize("limit", [1, 3, 5])
def test_the_iteration_limit_holds(limit):
    planted = plant(5)
    info = engine_for(planted.pattern, max_iterations=limit).solve(planted.data).info
    assert info[:, ITERATIONS].max() == limit
    assert set(info[:, STATUS].tolist()) - {OPTIMAL} == {UNCONVERGED}


def test_a_warm_start_at_the_solution_takes_no_step():
    planted = plant(10)
    result = engine_for(planted.pattern).solve(planted.data, planted.point)
    assert not result.info[:, :2].any()


def test_threads_are_as_many_as_torch_allows_and_change_nothing(monkeypatch):
    planted, seen, outcomes = plant(0, count=200), [], []
    run = call.run_together

    def spy(task, threads, stop):
        everyone = threading.Barrier(threads)
        seen.append(threads)
        run(lambda: (everyone.wait(30), task()), threads, stop)

    monkeypatch.setattr(call, "run_together", spy)
    monkeypatch.setattr(call, "_HAND_OFF", 0)
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        outcomes.append(engine_for(planted.pattern).solve(planted.data))
        assert set(seen) == {threads} - {1}
    assert all(map(torch.equal, *outcomes))


def test_a_wrong_shape_never_reaches_a_kernel():
    planted = plant(0)
    with pytest.raises(ValueError, match="shape"):
        engine_for(planted.pattern).solve(planted.data._replace(b=planted.data.b[:, 1:]))


def test_a_cotangent_that_is_not_finite_shows_in_its_sample_alone():
    planted = plant(0)
    gx, gy = torch.ones_like(planted.point.x), torch.zeros_like(planted.point.y)
    gx[3, 0] = np.inf
    u, _, _ = engine_for(planted.pattern).solve_kkt(planted.data, planted.point, gx, gy)
    assert u.isnan().any(1).nonzero().tolist() == [[3]]


def layer_for(objective, constraints, parameter, variable):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return ConvexLayer(problem, [parameter], [variable], backend=PDHG(max_iterations=3000))


@pytest.mark.parametrize("penalty", [1e4, 1e8])
def test_a_large_penalty_hides_no_small_cost(penalty):
    x, shortfall, demand = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    cost = np.array([1, 2, 1.001]) @ x + penalty * shortfall
    (got,) = layer_for(cost, [cp.sum(x) + shortfall >= demand], demand, x)(np.array(2.0))
    np.testing.assert_allclose(got, [2, 0, 0], atol=1e-6)


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_huge_solution_is_not_taken_for_infeasibility(engine):
    x, t, floor = cp.Variable(), cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [x >= cp.exp(t), t >= floor])
    layer = ConvexLayer(problem, [floor], [x], backend=PDHG(max_iterations=600, engine=engine))
    floors = torch.tensor([2.0, 20, 25, 40], dtype=torch.float64)
    solution = layer.solve(floors)
    solved = solution.status == OPTIMAL
    assert solved[0]
    assert (solution.status[~solved] == UNCONVERGED).all()
    torch.testing.assert_close(
        solution.variables[0][solved], floors[solved].exp(), rtol=1e-6, atol=0
    )


def test_a_barely_active_constraint_has_its_say_in_the_gradient():
    work = sum_rate(np.random.default_rng(0))  # in sample 14, one has a multiplier of 2e-5
    layer = ConvexLayer(work.problem, work.parameters, [work.variable], backend="pdhg")
    weights = torch.tensor(work.values[0][14], requires_grad=True)
    assert torch.autograd.gradcheck(layer, (weights,), eps=1e-6, atol=1e-3)
