"""The fallback decides what the first-order method left open, and nothing on Clarabel's word."""

import _thread
import threading

import numpy as np
import pytest
import torch

from optlayers import PDHG
from optlayers._conic.cones import Cones
from optlayers._conic.constants import OPTIMAL, STATUS, UNCONVERGED
from optlayers._conic.standard_form import Point
from optlayers._engines.choice import choose_engine
from optlayers._engines.external import clarabel, common
from tests.support.planted import plant

ALL_CONES = Cones(1, 3, (3,), (3, 4), 1, (0.3,))


def rescued(planted, settings=PDHG()):  # noqa: B008
    engine = choose_engine(planted.pattern, PDHG(max_iterations=1), on_cpu=True)
    result = engine.solve(planted.data)
    assert (result.info[:, STATUS] == UNCONVERGED).all()
    return clarabel.solve_with_clarabel(engine, planted.data, result, settings)


@pytest.mark.parametrize("polish", [1, clarabel.POLISH_STEPS])
@pytest.mark.parametrize("seed", range(5))
def test_planted_problems_over_all_cones(seed, polish, monkeypatch):
    monkeypatch.setattr(clarabel, "POLISH_STEPS", polish)  # with one step, it is Clarabel's work
    planted = plant(seed, count=3, cones=ALL_CONES)
    x, _, info = rescued(planted, PDHG(tolerance=1e-5 if polish == 1 else 1e-8))
    assert info[:, STATUS].tolist() == planted.status.tolist()
    errors = ((x - planted.point.x).numpy() / planted.units)[:, : planted.unique]
    assert np.abs(errors[planted.status == OPTIMAL]).max(initial=0) < (
        1e-3 if polish == 1 else 1e-6
    )


def test_a_wrong_point_is_not_accepted(monkeypatch):
    planted = plant(0, count=1, cones=ALL_CONES)
    monkeypatch.setattr(clarabel, "POLISH_STEPS", 1)
    monkeypatch.setattr(clarabel, "_solve", lambda *_: Point(*(1.001 * z for z in planted.point)))
    assert rescued(planted).info[0, STATUS] == UNCONVERGED


def test_decided_samples_are_left_alone():
    planted = plant(0, count=2)
    engine = choose_engine(planted.pattern, PDHG(), on_cpu=True)
    result = engine.solve(planted.data)
    result.x[1], result.info[1, STATUS] = torch.nan, UNCONVERGED
    x, _, info = clarabel.solve_with_clarabel(engine, planted.data, result, PDHG())
    assert torch.equal(x[0], result.x[0]) and not info[:, STATUS].any()
    torch.testing.assert_close(x[1], planted.point.x[1], atol=1e-6, rtol=0)


def test_limits_of_time_and_memory(monkeypatch):
    planted = plant(0, count=2, cones=ALL_CONES)
    assert (rescued(planted, PDHG(time_limit=1e-9)).info[:, STATUS] == UNCONVERGED).all()
    monkeypatch.setattr(clarabel.memory, "available", lambda device: 1000)
    assert (rescued(planted).info[:, STATUS] == UNCONVERGED).all()


def test_ctrl_c_reaches_the_caller_and_stops_the_work():
    stopped = threading.Event()

    def work(abandoned):
        _thread.interrupt_main()
        if abandoned.wait(30):
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        common.interruptibly(work)
    assert stopped.wait(30)
