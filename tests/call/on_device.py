"""Layers on a simulated device. `test_devices.py` runs this file in a process of its own."""

import numpy as np
import pytest
import torch

from optlayers import ADMM, PDHG, SolveError, Status
from optlayers._call import devices
from tests.support import device
from tests.support.layers import (
    budget_layer,
    close,
    quadratic,
    quadratic_inputs,
    quadratic_layer,
    shift,
)

DEVICE = device.install()


def on_device(*values):
    return [torch.as_tensor(value).to(DEVICE).requires_grad_() for value in values]


def launches(work):
    device.LOG.clear()
    work()
    return list(device.LOG)


@pytest.mark.parametrize("backend", ["auto", "cvxpylayers", PDHG(device="inputs"), ADMM()], ids=str)
def test_results_and_gradients_stay_on_the_device(backend):
    inputs = [value.requires_grad_() for value in quadratic_inputs()]
    moved = on_device(*(value.detach() for value in inputs))
    results = []
    for function, given in ((quadratic_layer(backend=backend), moved), (quadratic, inputs)):
        x, y = function(*given)
        results.append([x, y, *torch.autograd.grad(x[0] + y[1], given)])
    for found, wanted in zip(*results, strict=True):
        assert found.device == DEVICE
        close(found.cpu(), wanted, 1e-4)


def test_each_pass_takes_one_copy_each_way():
    layer, inputs, outputs = quadratic_layer(), on_device(*quadratic_inputs()), []
    forward = launches(lambda: outputs.extend(layer(*inputs)))
    loss = outputs[0].sum() + outputs[1].sum()
    for log in (forward, launches(loss.backward)):
        assert [step for step in log if step.startswith("to ")] == ["to host", "to device"]
        assert len(log) <= 12


def test_the_size_chooses_and_a_setting_overrides(monkeypatch):
    def stays(backend, samples):
        layer, inputs = budget_layer(backend=backend), on_device(torch.rand(samples, 2), 1.0)
        return len(launches(lambda: layer(*inputs))) > 100

    monkeypatch.setattr(devices, "LARGE_BATCH", 100)
    assert not stays("pdhg", 2) and stays("pdhg", 20)
    assert stays(PDHG(device="inputs"), 2) and not stays(PDHG(device="cpu"), 20)


def test_a_device_without_float64_never_sees_it(monkeypatch):
    run, seen = device._run, set()

    def watched(operation, *args, **kwargs):
        result = run(operation, *args, **kwargs)
        seen.add(result.dtype if isinstance(result, device.OnDevice) else None)
        return result

    monkeypatch.setattr(devices, "WITHOUT_FLOAT64", {device.NAME})
    monkeypatch.setattr(device, "_run", watched)
    (p,) = on_device([[0.3, 0.1], [0.2, 0.4]])
    for backend in ("auto", ADMM(), PDHG(steps=200, gradient="unrolled")):
        solution = budget_layer(backend=backend).solve(p, np.array([1.0, 2.0]))
        (x,) = solution.variables
        close(x.cpu(), shift(p.cpu(), torch.tensor([1, 2])))
        close(torch.autograd.grad(x[0, 0], p)[0].cpu()[0], torch.tensor([0.5, -0.5]), 1e-4)
        assert solution.value.device == solution.status.device == solution.gap.device == DEVICE
    assert torch.float32 in seen and torch.float64 not in seen
    with pytest.raises(TypeError, match='Use device="auto"'):
        budget_layer(backend=PDHG(device="inputs"))(p, 1)


def test_failures_warm_starts_and_outputs_changed_in_place():
    layer, (p, total) = budget_layer(), on_device([0.3, 0.1], [1.0, -1.0])
    with pytest.raises(SolveError, match="INFEASIBLE, sample 1") as caught:
        layer(p, total)
    assert caught.value.solution.status.device == DEVICE
    first = layer.solve(p, total)
    assert first.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE]
    assert layer.solve(p, total, warm_start=first).iterations.tolist()[0] == 0
    x, y = quadratic_layer()(*on_device(*quadratic_inputs()))
    (x.relu_().sum() + y.square().sum()).backward()


def test_only_what_needs_a_gradient_asks_for_one():
    given = on_device([1.0, 2.0], [3.0])
    moved = devices.move([given[0], given[1].detach()], devices.CPU)
    assert [tensor.requires_grad for tensor in moved] == [True, False]
