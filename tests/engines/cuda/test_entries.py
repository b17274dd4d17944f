"""The GPU's code, executed without a GPU, against autograd through the torch steps."""

import math
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from optlayers import PDHG
from optlayers._conic import scaled
from optlayers._conic.cones import Cones
from optlayers._engines.cuda import driver
from optlayers._engines.cuda.entries import VARIANTS, Variant, assembly
from optlayers._engines.fused import matrices
from optlayers._engines.fused.engine import FusedEngine, try_gpu
from optlayers._engines.fused.gpu import BlockRunner
from optlayers._engines.fused.runners import sparsity_of
from optlayers._engines.fused.trial import ALL_CONES, LINEAR_CONES, TOLERANCE, draw, run
from optlayers._engines.kernels.unrolled import launch
from optlayers._engines.pytorch import halpern
from optlayers._engines.pytorch.engine import TorchEngine
from tests.support.device import run_on_device
from tests.support.layers import assert_agree
from tests.support.ptx import Fault, SimulatedKernel, needs_compiler

pytestmark = [pytest.mark.ptx, needs_compiler]


def kernels(curved):
    return [SimulatedKernel(assembly(Variant(back, curved))) for back in (False, True)]


def simulated(pattern, steps):
    pair = kernels(bool(pattern.cones.curved_sizes))
    runner = BlockRunner(sparsity_of(pattern), torch.device("cpu"), pair)
    return FusedEngine(pattern, PDHG(gradient="unrolled", steps=steps), runner)


def compare(pattern, data, steps, *arguments):
    engine = simulated(pattern, steps)
    wanted = run(TorchEngine(pattern, engine.settings), data, *arguments)
    assert_agree(run(engine, data, *arguments), wanted)


@pytest.mark.parametrize(
    ("cones", "shared", "quadratic", "steps", "on_chip"),
    [
        (ALL_CONES, True, True, 1, 0),
        (ALL_CONES, False, True, 43, 2**20),
        (ALL_CONES, True, False, 22, 0),
        (LINEAR_CONES, False, False, 43, 0),
    ],
)
def test_it_is_the_map_of_the_torch_steps(cones, shared, quadratic, steps, on_chip, monkeypatch):
    monkeypatch.setattr(driver, "ON_CHIP_BYTES", on_chip)
    pattern, data, start = draw(cones, 2, shared, quadratic)
    compare(pattern, data, steps, start)


def test_more_cones_and_variables_than_threads():
    cones = Cones(second_order=(3,) * 40, semidefinite=(2,) * 20, exponential=11)
    compare(*draw(cones, 1, n=70)[:2], 3)


def test_a_corrected_norm_thinned_checkpoints_and_a_flaw(monkeypatch):
    for module in (matrices, halpern):
        monkeypatch.setattr(module, "estimate_norm", lambda p: 0.5 * scaled.estimate_norm(p))
    monkeypatch.setattr(launch, "_DENSE_TRAIL", 1)
    pattern, data, _ = draw(LINEAR_CONES)
    compare(pattern, data, 65)
    data.q[1, 0] = math.nan
    compare(pattern, data, 5, None, "qb")


def test_the_simulator_notices_a_missing_barrier():
    pattern, data, _ = draw(LINEAR_CONES, 1, shared=True)
    engine, (kernel, _), faults = simulated(pattern, 2), kernels(False), []
    barriers = [number for number, line in enumerate(kernel.lines, 1) if "bar.sync" in line]
    for kernel.skipped_barrier.value in barriers:
        try:
            engine.solve(data)
        except Fault as fault:
            faults.append(str(fault))
    kernel.skipped_barrier.value = 0
    assert all("a race" in fault for fault in faults)
    assert len(faults) > len(barriers) / 2  # some follow another, or only save a trail


def test_the_simulator_notices_a_stray_address(monkeypatch):
    def too_short(self, blocks, threads, on_chip_bytes, arguments):
        whole(self, blocks, threads, on_chip_bytes - 16, arguments)  # one number may be padding

    whole = SimulatedKernel.launch
    monkeypatch.setattr(SimulatedKernel, "launch", too_short)
    pattern, data, _ = draw(LINEAR_CONES, 1)
    with pytest.raises(Fault, match="a stray address"):
        simulated(pattern, 2).solve(data)


@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs NVIDIA's assembler")
@pytest.mark.parametrize("variant", VARIANTS, ids=lambda variant: variant.name)
def test_the_assembler_accepts_it(variant, tmp_path):
    (source := tmp_path / "kernel.ptx").write_text(assembly(variant))
    subprocess.run(["ptxas", "-O0", "-arch=sm_80", source, "-o", tmp_path / "kernel"], check=True)


@pytest.mark.skipif(not driver.is_installed(), reason="needs cuda.bindings")
@pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is in the stand-in's way")
def test_the_launcher_against_a_stand_in_driver():
    run_on_device(Path(__file__).with_name("on_device.py"))


@pytest.mark.skipif(not (torch.cuda.is_available() and driver.is_installed()), reason="needs CUDA")
@pytest.mark.parametrize("curved", [False, True])
def test_on_a_real_gpu(curved):
    assert try_gpu(torch.device("cuda", 0), curved) <= TOLERANCE
