"""How time and memory grow, what threads and warm starts bring, and what a first call costs.

    python -m benchmarks.growth

Each measurement runs in a process of its own. Memory is read from Linux's /proc.
"""

import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.measuring import fresh_inputs, make_layer, median_seconds, train_step
from benchmarks.workloads import WORKLOADS, Workload
from optlayers import PDHG, ConvexLayer


def build(name: str, **sizes: int) -> Workload:
    return WORKLOADS[name](np.random.default_rng(0), **sizes)


def apart(function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments, named)


def peak_megabytes(action: Callable[[], object]) -> float:
    """The peak of resident memory, above its level before."""

    def read(field: str) -> float:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3

    Path("/proc/self/clear_refs").write_text("5")
    before = read("VmRSS")
    action()
    return read("VmHWM") - before


def warm_up(backend: str) -> None:
    for batch in (1, 8):
        work = build("simplex", batch=batch)
        train_step(make_layer(backend, work), fresh_inputs(work, np.random.default_rng(0)))


def cost(name: str, **sizes: int) -> np.ndarray:
    """Milliseconds for a pass, and megabytes for the first."""
    warm_up("auto")
    work = build(name, **sizes)
    layer, inputs = make_layer("auto", work), fresh_inputs(work, np.random.default_rng(0))
    memory = peak_megabytes(lambda: train_step(layer, inputs))
    return np.array([1e3 * median_seconds(layer, work), memory])


def whole_life(name: str, **sizes: int) -> tuple[float, float]:
    """Seconds and megabytes to build a layer, solve and differentiate."""
    work, start = build(name, **sizes), time.perf_counter()
    inputs = fresh_inputs(work, np.random.default_rng(0))
    memory = peak_megabytes(lambda: train_step(make_layer("auto", work), inputs))
    return time.perf_counter() - start, memory


def thread_gain(name: str) -> float:
    work, times = build(name), np.empty((7, 2))
    layer = make_layer("auto", work)
    for turn, column in np.ndindex(times.shape):
        torch.set_num_threads(column + 1)
        times[turn, column] = median_seconds(layer, work, 0.2)
    return float(np.median(times[:, 0] / times[:, 1]))


def warm_gain() -> float:
    work, rng, times = build("mpc"), np.random.default_rng(0), np.empty((100, 2))
    layer, value = make_layer("auto", work), work.values[0]
    layer(torch.tensor(value))
    for turn in range(len(times)):
        value = value * (1 + 0.01 * rng.standard_normal(value.shape))
        for column, warm in enumerate((True, False)):
            start = time.perf_counter()
            layer(torch.tensor(value), warm_start=warm)
            times[turn, column] = time.perf_counter() - start
    return float(np.median(times[:, 1]) / np.median(times[:, 0]))


def unrolled_megabytes(steps: int) -> float:
    warm_up("unrolled")
    work, settings = build("nnls"), PDHG(gradient="unrolled", steps=steps)
    layer = ConvexLayer(work.problem, work.parameters, [work.variable], backend=settings)
    return peak_megabytes(lambda: train_step(layer, fresh_inputs(work, np.random.default_rng(0))))


def first_pass(cache: str) -> float:
    os.environ["OPTLAYERS_CACHE_DIR"] = cache
    return whole_life("simplex", batch=8)[0]


def main() -> None:
    growths = [(name, "batch", 128, 1280) for name in ("nnls", "mpc", "dense_qp")]
    for name, size, *both in [*growths, ("mpc", "horizon", 20, 200), ("denoise", "side", 64, 200)]:
        small, large = (apart(cost, name, **{size: value}) for value in both)
        print(f"{name}, {size} {both}: ms and MB {small.round(1)} -> {large.round(1)},", end=" ")
        print(f"ratios {(large / small).round(1)}")
    seconds, memory = apart(whole_life, "denoise", side=320)
    print(f"denoise with 102,400 variables, built and run: {seconds:.1f} s, {memory:.0f} MB")
    for name in ("nnls", "mpc", "descent"):
        print(f"{name}: two threads are {apart(thread_gain, name):.2f} times as fast as one")
    print(f"mpc: a warm forward pass is {apart(warm_gain):.1f} times as fast as a cold one")
    for steps in (1000, 10_000):
        print(f"nnls, unrolled for {steps} steps: {apart(unrolled_megabytes, steps):.0f} MB")
    with tempfile.TemporaryDirectory() as cache:
        for which in ("compiling", "in a later process"):
            print(f"a first pass, {which}: {apart(first_pass, cache):.1f} s")


if __name__ == "__main__":
    main()
