"""`python -m optlayers`: compile the kernels, check and time them, and describe this machine."""

import argparse
import itertools
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path

import cvxpy as cp
import torch
from llvmlite.binding import get_host_cpu_name
from torch import Tensor

from optlayers._engines.cuda import driver
from optlayers._engines.cuda.entries import VARIANTS, assembly
from optlayers._engines.fused import trial
from optlayers._engines.fused.engine import try_cpu, try_gpu
from optlayers._engines.kernels.simd.cache import cache_folders
from optlayers.layer import ConvexLayer
from optlayers.settings import PDHG, Settings

LIBRARIES = "torch", "numba", "llvmlite", "cuda-bindings", "numpy", "scipy"
SOLVERS = "cvxpy", "cvxpylayers", "diffcp", "clarabel"
BACKENDS: dict[str, str | Settings] = {
    "auto": "auto",
    "unrolled": "unrolled",
    "steps=200": PDHG(gradient="unrolled", steps=200),
}
# Each set as a constraint, and the projection onto it. Curved cones have kernels of their own.
SETS: dict[str, tuple[Callable, Callable[[Tensor], Tensor]]] = {
    "orthant": (lambda x: x >= 0, torch.relu),
    "ball": (lambda x: cp.norm(x) <= 1, lambda p: p / p.norm(dim=1, keepdim=True).clamp(min=1)),
}
SHAPES = (64, 20), (1, 600)  # samples and variables; the second takes the kernels of one lane
TOLERANCE = 1e-5  # leaves room for float32 inputs, which every device has


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m optlayers",
        description="Compile the kernels, check and time them on each device, and print a report.",
    )
    parser.add_argument(
        "--ptx", type=Path, metavar="DIR", help="only write the GPU's kernels there; needs no GPU"
    )
    if (folder := parser.parse_args(arguments).ptx) is not None:
        try:
            write_ptx(folder)
        except OSError as error:
            parser.error(f"cannot write to {folder}: {error.strerror}")
        return 0
    devices = find_devices()
    print(*describe(devices), "", sep="\n", flush=True)
    print(f"{'device':8}{'backend':11}{'problem':17}{'first s':>8}{'ms':>9}{'error':>9}")
    passed = [report(*check) for device in devices for check in checks(device)]
    for variant in VARIANTS if driver.is_installed() else ():
        assembly(variant)  # for an image that is built without its GPU
    print(f"\n{sum(passed)} of {len(passed)} checks passed.")
    return 0 if all(passed) else 1


def write_ptx(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for variant in VARIANTS:
        (file := folder / f"{variant.name}.ptx").write_text(assembly(variant))
        print(file)


def find_devices() -> dict[torch.device, str]:
    found = {torch.device("cpu"): f"{get_host_cpu_name()}, {torch.get_num_threads()} threads"}
    for index in range(torch.cuda.device_count()):
        major, minor = torch.cuda.get_device_capability(index)
        name = f"{torch.cuda.get_device_name(index)}, compute capability {major}.{minor}"
        found[torch.device("cuda", index)] = name
    if torch.backends.mps.is_available():
        found[torch.device("mps")] = "Apple's GPU"
    return found


def describe(devices: dict[torch.device, str]) -> Iterator[str]:
    rows = {"system": platform.platform(), "python": platform.python_version()}
    rows |= {name: _version(name) for name in ("optlayers", *LIBRARIES, *SOLVERS)}
    rows |= {str(device): name for device, name in devices.items()}
    rows["kernel cache"] = str(cache_folders()[0])
    return (f"{name:15}{value}" for name, value in rows.items())


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


Check = Callable[[], tuple[float, float]]  # gives its seconds and its relative error


def checks(device: torch.device) -> Iterator[tuple[str, Check, float]]:
    """Each check's row so far, the check, and the error that it may have."""
    for backend, kind, shape in itertools.product(BACKENDS, SETS, SHAPES):
        label = f"{device!s:8}{backend:11}{f'{kind}, {shape[0]} x {shape[1]}':17}"
        yield label, _projection(device, BACKENDS[backend], kind, shape), TOLERANCE
    trials = {}
    if device.type == "cpu":  # learned matrices have a kernel for their scaling, in two widths
        trials["own matrices"] = partial(try_cpu, shared=False)
        trials["shared matrices"] = partial(try_cpu, shared=True)
    elif device.type == driver.DEVICE_TYPE and driver.is_installed():
        trials["own matrices"] = partial(try_gpu, device, curved=True)
    for name, attempt in trials.items():
        yield f"{device!s:8}{'six cones':11}{name:17}", partial(_timed, attempt), trial.TOLERANCE


def _timed(attempt: Callable[[], float]) -> tuple[float, float]:
    began = time.perf_counter()
    error = attempt()
    return time.perf_counter() - began, error


def _projection(
    device: torch.device, backend: str | Settings, kind: str, shape: tuple[int, int]
) -> Check:
    """A training step through a projection, against its closed form."""
    (constraint, exact), x, p = SETS[kind], cp.Variable(shape[1]), cp.Parameter(shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [constraint(x)])
    layer = ConvexLayer(problem, [p], [x], backend=backend)
    point, weights = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))

    def step(function: Callable[[Tensor], Tensor], device: torch.device | str) -> list[Tensor]:
        given = point.to(device, copy=True).requires_grad_()
        nearest = function(given)
        (gradient,) = torch.autograd.grad(nearest, given, weights.to(device))
        return [nearest.detach().cpu(), gradient.cpu()]

    def check() -> tuple[float, float]:
        began = time.perf_counter()
        found = step(lambda given: layer(given)[0], device)
        return time.perf_counter() - began, trial.largest_error(found, step(exact, "cpu"))

    return check


def report(label: str, check: Check, tolerance: float) -> bool:
    """Run a check and print its row. A failure, or a warning of ours, does not stop the rest."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", category=RuntimeWarning, module="optlayers")
            (first, _), *later = (check() for _ in range(4))
    except Exception as failure:
        print(f"{label}FAILED: {type(failure).__name__}: {failure}", flush=True)
        return False
    seconds, error = min(later)
    passed = error <= tolerance
    print(f"{label}{first:8.1f}{1e3 * seconds:9.2f}{error:9.0e}{'' if passed else '  FAILED'}")
    return passed


if __name__ == "__main__":
    sys.exit(main())
