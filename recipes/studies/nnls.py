"""Nonnegative least squares, the tutorial's running example, by each of its methods."""

from itertools import islice
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from optlayers import PDHG, ConvexLayer
from optlayers.learned import LearnedSolver

from .._runs.plots import BLUE, GREEN, ORANGE, figure, print_table
from ..errors import InputError
from . import nnls_methods as methods
from .instances import array

FEW = 20  # the steps of a learned solver
UNROLLED = (10, 20, 40, 80, 160, 320)


def compare(A: Any, b: Any, steps: int = 500) -> dict[str, tuple[Tensor, Tensor]]:
    """Each classical method's last x, and its duality gap after every step."""
    A = array("A", A, None, None).detach()
    b = array("b", b, len(A)).detach()
    if torch.linalg.matrix_rank(A) < A.shape[1] or steps < 1:
        raise InputError("the duality gaps need independent columns in A, and at least one step")
    results = {}
    for name, method in methods.METHODS.items():
        x, mu = map(torch.stack, zip(*islice(method(A, b), steps), strict=True))
        results[name] = x[-1].relu(), methods.duality_gap(A, b, x, mu)
    return results


def _layer(A: Tensor, backend: Any = "auto", total: float | None = None) -> ConvexLayer:
    x, b = cp.Variable(A.shape[1]), cp.Parameter(len(A))
    constraints = [x >= 0] if total is None else [x >= 0, cp.sum(x) == total]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A.numpy() @ x - b) / 2), constraints)
    return ConvexLayer(problem, [b], [x, constraints[0].dual_variables[0]], backend=backend)


def _measure(A: Tensor, samples: int) -> Tensor:
    """Noisy measurements of sparse signals."""
    signals = torch.randn(samples, A.shape[1], dtype=A.dtype).relu()
    return signals @ A.T + 0.1 * torch.randn(samples, len(A), dtype=A.dtype)


def _learn(A: Tensor, b: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """x and the gap of the general cone solvers, before and after training on other b."""
    results = {}
    for method in ("pdhg", "admm"):
        solver = LearnedSolver(_layer(A), FEW, method)
        for state, batches in ("untrained", 0), ("learned", 150):
            solver.fit(lambda: [_measure(A, 32)], batches)
            x, mu = (part.detach() for part in solver(b))
            results[f"cone {method.upper()}, {state}"] = x, methods.duality_gap(A, b, x, mu)
    return results


def _treatments(A: Tensor, b: Tensor, total: float) -> list[tuple[str, float, float, float]]:
    """With Σx = total added: each treatment's error, its miss of that, and its miss of x >= 0."""
    exact, _ = _layer(A, total=total)(b)
    problem = A, b, torch.ones_like(A[:1]), A.new_tensor([total])
    answers = {
        **{f"penalty {w}": methods.by_penalty(*problem, w) for w in (1, 100)},
        **{f"null space, penalty {w}": methods.by_null_space(*problem, w) for w in (1, 100)},
        **{f"dual, {k} steps": methods.by_duality(*problem, k) for k in (30, 300)},
    }
    return [
        (name, _error(x, exact), abs(x.sum().item() - total), max(0.0, -x.min().item()))
        for name, x in answers.items()
    ]


def _unrolled_errors(A: Tensor, b: Tensor) -> list[tuple[int, float, float]]:
    """How far x and the gradient of ‖x‖² in b, after so many steps, are from the implicit ones."""

    def differentiate(backend: Any) -> tuple[Tensor, Tensor]:
        x, _ = _layer(A, backend)(leaf := b.clone().requires_grad_())
        return x.detach(), torch.autograd.grad(x @ x, leaf)[0]

    exact = differentiate("auto")
    found = {steps: differentiate(PDHG(gradient="unrolled", steps=steps)) for steps in UNROLLED}
    return [(k, _error(x, exact[0]), _error(slope, exact[1])) for k, (x, slope) in found.items()]


def _error(found: Tensor, exact: Tensor) -> float:
    return ((found - exact).norm() / exact.norm()).item()


def run(out: Path) -> None:
    """Compare the methods on a random 40 by 30 instance."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        A = torch.randn(40, 30, dtype=torch.float64) / 40**0.5
        b = _measure(A, 1)[0]
        classical, learned = compare(A, b), _learn(A, b)
    exact, _ = _layer(A)(b)
    rows: list[tuple] = [
        (name, f"{gaps[FEW - 1]:.1e}", f"{gaps[-1]:.1e}", f"{_error(x, exact):.1e}")
        for name, (x, gaps) in classical.items()
    ]
    rows += [
        (name, f"{gap:.1e}", "", f"{_error(x, exact):.1e}") for name, (x, gap) in learned.items()
    ]
    print_table(("method", f"gap at step {FEW}", "at step 500", "last error of x"), rows)
    treatments, unrolled = _treatments(A, b, 0.8 * exact.sum().item()), _unrolled_errors(A, b)
    for header, table in (
        (("with a given Σx, by", "error of x", "miss of Σx", "miss of x >= 0"), treatments),
        (("unrolled steps", "error of x", "error of the gradient"), unrolled),
    ):
        print_table(header, [(name, *(f"{e:.1e}" for e in errors)) for name, *errors in table])
    _draw(out, classical, learned, treatments, unrolled)


def _draw(out: Path, classical: dict, learned: dict, treatments: list, unrolled: list) -> None:
    with figure(out, "Nonnegative least squares, by each method", (16, 5.4)) as canvas:
        race, misses, gradients = canvas.subplots(1, 3, width_ratios=(1.35, 0.9, 1))
        for name, (_, gaps) in classical.items():
            style = "--" if name == "dual ADMM" else "-"
            race.loglog(np.arange(1, len(gaps) + 1), gaps, style, label=name)
        for (name, (_, gap)), marker in zip(learned.items(), "oo^^", strict=True):
            fill = "black" if name.endswith("learned") else "white"
            race.plot(FEW, gap, marker, color="black", mfc=fill, markersize=9, label=name)
        race.set(title="Certified duality gap", xlabel="step", ylim=(1e-12, None))
        race.legend(loc="lower left", fontsize=10)
        names, errors, *_ = zip(*treatments, strict=True)
        misses.barh(names, errors, color=np.repeat([BLUE, ORANGE, GREEN], 2), log=True)
        misses.set(title="Three ways with constraints", xlabel="relative error of x")
        misses.invert_yaxis()
        steps, of_x, of_gradient = zip(*unrolled, strict=True)
        gradients.semilogy(steps, of_x, "o-", label="solution")
        gradients.semilogy(steps, of_gradient, "o-", label="gradient")
        gradients.set(
            title="Unrolled against implicit", xlabel="steps", ylabel="relative difference"
        )
        gradients.legend()
