"""A layer on a simulated device, through the real bindings and a stand-in driver.

`test_entries.py` runs this file in a process of its own.
"""

from types import SimpleNamespace

import pytest
import torch

from optlayers import PDHG
from optlayers._engines.cuda import driver
from optlayers._engines.fused import engine, gpu
from tests.support import device
from tests.support.layers import (
    assert_agree,
    budget_layer,
    double,
    quadratic_inputs,
    quadratic_layer,
)
from tests.support.ptx.driver import STREAM, Driver

DEVICE, DRIVER = device.install(), Driver(device.allocations)
torch.get_device_module(DEVICE).current_stream = lambda _: SimpleNamespace(cuda_stream=STREAM)


@pytest.fixture(autouse=True)
def as_a_new_gpu(monkeypatch):
    monkeypatch.setattr(driver, "DEVICE_TYPE", device.NAME)
    engine.trusts.cache_clear()
    gpu.load.cache_clear()
    DRIVER.launches.clear()


def train(layer, inputs):
    inputs = [value.detach().requires_grad_() for value in inputs]
    x = layer(*inputs)[0]
    return x.detach(), *torch.autograd.grad(x, inputs, x.detach())


def compare(make, inputs, steps):
    """Returns the layer."""
    layer = make(backend=PDHG(gradient="unrolled", steps=steps))
    found = train(layer, [value.to(DEVICE) for value in inputs])
    assert all(part.device == DEVICE for part in found)
    wanted = train(make(backend=PDHG(gradient="unrolled", steps=steps, engine="torch")), inputs)
    assert_agree(found, wanted)
    return layer


def test_the_first_use_is_a_trial_and_leaves_no_context_behind():
    with torch.inference_mode():
        budget_layer(backend=PDHG(steps=3))(double([0.3, 0.1]).to(DEVICE), 1)
    forward, backward, _ = DRIVER.launches
    assert forward > 0 and backward == 0  # the trial has used both kinds of memory
    compare(quadratic_layer, quadratic_inputs(), 30)
    assert len(DRIVER.launches) == 5 and not DRIVER.contexts


@pytest.mark.parametrize("steps", [1, 300])
def test_a_training_step_is_two_launches_among_fifty_operations(steps):
    inputs = torch.rand(3, 2, dtype=torch.float64), double([1, 2, 3])
    layer, inputs = compare(budget_layer, inputs, steps), [value.to(DEVICE) for value in inputs]
    DRIVER.launches.clear()
    device.LOG.clear()
    train(layer, inputs)
    assert len(DRIVER.launches) == 2 and len(device.LOG) + 2 <= 50


def test_kernels_that_differ_from_the_cpu_are_not_used(monkeypatch):
    exact = gpu.assembly
    monkeypatch.setattr(gpu, "assembly", lambda v: exact(v).replace("neg.f64", "mov.f64"))
    with pytest.warns(RuntimeWarning, match="differ from the CPU") as caught:
        for _ in range(2):
            compare(quadratic_layer, quadratic_inputs(), 5)
    assert len(caught) == 1 and len(DRIVER.launches) == 2


def test_an_error_of_the_driver_is_named(monkeypatch):
    monkeypatch.setattr(DRIVER, "refuses_modules", True)
    with pytest.warns(RuntimeWarning, match="cuModuleLoadData failed with CUDA_ERROR_INVALID_VAL"):
        compare(quadratic_layer, quadratic_inputs(), 5)
    assert not DRIVER.launches


def test_without_the_bindings_only_the_gpu_kernels_are_lost(monkeypatch):
    monkeypatch.setattr(driver, "is_installed", lambda: False)
    compare(quadratic_layer, quadratic_inputs(), 5)
    assert not DRIVER.launches
