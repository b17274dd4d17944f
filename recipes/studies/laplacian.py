"""Nonnegative least squares smoothed over a graph, whose edge weights are learned.

minimize  ‖Ax - b‖²/2 + x'Lx/2  over  x >= 0,    with  L = D' diag(w) D
"""

from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from optlayers import ConvexLayer

from .._runs.plots import GREY, figure, print_table
from ..errors import InputError
from .instances import array, incidence

SIDE = 8  # of the study's images


class Smoothed(NamedTuple):
    """The solution and the value of each sample, from the primal problem and from the dual."""

    x: Tensor
    value: Tensor
    x_from_dual: Tensor
    dual_value: Tensor


def smooth(A: Any, b: Any, edges: Any, weights: Any) -> Smoothed:
    """Solve the primal and the dual for each row of b, of shape (samples, m)."""
    A = array("A", A, None, None).detach()
    b, D = array("b", b, None, len(A)), incidence(edges, A.shape[1])
    weights = array("weights", weights, len(D))
    (x,) = _primal(A, D)(weights, b)
    value = ((x @ A.T - b).square().sum(1) + (x @ D.T).square() @ weights) / 2
    return Smoothed(x, value, *_dual(A, b.detach(), D.T * weights.detach() @ D))


def learn_weights(
    A: Any, b: Any, signals: Any, edges: Any, *, start: float = 1.0, steps: int = 60, seed: int = 0
) -> tuple[Tensor, list[float]]:
    """Edge weights with which each row of b gives that row of `signals`, and each step's error."""
    A = array("A", A, None, None).detach()
    b, D = array("b", b, None, len(A)), incidence(edges, A.shape[1])
    signals = array("signals", signals, len(b), A.shape[1])
    layer, generator = _primal(A, D), torch.Generator().manual_seed(seed)
    log_weights = torch.full((len(D),), start, dtype=torch.float64).log().requires_grad_()
    optimizer, errors = torch.optim.Adam([log_weights], lr=0.1), []
    for _ in range(steps):
        chosen = torch.randperm(len(b), generator=generator)[:32]
        error = _error(layer(log_weights.exp(), b[chosen])[0], signals[chosen])
        optimizer.zero_grad()
        error.backward(inputs=[log_weights])
        optimizer.step()
        errors.append(error.item())
    return log_weights.detach().exp(), errors


def _error(x: Tensor, signals: Tensor) -> Tensor:
    return (x - signals).norm() / signals.norm()


def _primal(A: Tensor, D: Tensor) -> ConvexLayer:
    x, b = cp.Variable(A.shape[1]), cp.Parameter(len(A), name="b")
    weights = cp.Parameter(len(D), nonneg=True, name="weights")
    objective = cp.sum_squares(A.numpy() @ x - b) + weights @ cp.square(D.numpy() @ x)
    return ConvexLayer(cp.Problem(cp.Minimize(objective / 2), [x >= 0]), [weights, b], [x])


def _dual(A: Tensor, b: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
    """x and the value of  max -‖λ‖²/2 - b'λ - g'L⁺g/2  with g = μ - A'λ in L's range, μ >= 0."""
    count, labels = connected_components(L.numpy() != 0)
    parts = torch.eye(count, dtype=L.dtype)[labels]  # its columns span L's null space
    if torch.linalg.matrix_rank(A @ parts) < count:
        raise InputError(
            "A does not tell the levels of the graph's components: x is not determined"
        )
    values, vectors = torch.linalg.eigh(L)
    root = vectors[:, count:] / values[count:].sqrt()  # L⁺ = root root'

    misfit, mu, target = cp.Variable(len(A)), cp.Variable(len(L)), cp.Parameter(len(A))
    g = mu - misfit @ A.numpy()
    squares = cp.sum_squares(misfit) + (cp.sum_squares(g @ root.numpy()) if root.numel() else 0)
    problem = cp.Problem(
        cp.Minimize(squares / 2 + target @ misfit), [g @ parts.numpy() == 0, mu >= 0]
    )
    misfits, multipliers = ConvexLayer(problem, [target], [misfit, mu])(b)

    # Lx = g fixes x up to a constant on each component, and λ = Ax - b fixes those.
    half = (multipliers - misfits @ A) @ root
    z = half @ root.T
    levels = torch.linalg.lstsq(A @ parts, (misfits + b - z @ A.T).T).solution
    value = -(misfits * (misfits / 2 + b)).sum(1) - half.square().sum(1) / 2
    return z + (parts @ levels).T, value


def run(out: Path) -> None:
    """Recover images of four flat regions from 24 noisy sums, without being told the regions."""
    rng = np.random.default_rng(0)
    pixels = np.arange(SIDE**2).reshape(SIDE, SIDE)
    pairs = (pixels[:, :-1], pixels[:, 1:]), (pixels[:-1], pixels[1:])
    edges = np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in pairs])
    row, column = np.divmod(pixels.ravel(), SIDE)
    regions = np.where(
        np.hypot(row - 2.5, column - 2.5) < 2, 0, 1 + (row > 5) + (row + column > 10)
    )
    levels = np.maximum(rng.normal(0.7, 0.7, (640, 4)), 0)
    signals = torch.tensor(levels[:, regions] * rng.lognormal(0, 0.08, (640, SIDE**2)))
    A = torch.tensor(rng.standard_normal((24, SIDE**2)) / 24**0.5)
    b = signals @ A.T + 0.1 * torch.tensor(rng.standard_normal((640, 24)))
    seen, unseen = slice(512), slice(512, None)

    layer, ones = _primal(A, incidence(edges, SIDE**2)), torch.ones(len(edges)).double()
    levels_tried = np.logspace(-3, 1, 9).tolist()
    best = min(
        levels_tried, key=lambda w: _error(layer(w * ones, b[seen])[0], signals[seen]).item()
    )
    weights, errors = learn_weights(A, b[seen], signals[seen], edges, start=best)
    fits = {
        "best equal weights": smooth(A, b[unseen], edges, best * ones),
        "learned weights": smooth(A, b[unseen], edges, weights),
    }
    held_out = {name: _error(fit.x, signals[unseen]).item() for name, fit in fits.items()}
    gaps = [(f.value - f.dual_value, f.x - f.x_from_dual) for f in fits.values()]
    print_table(
        ("graph", "held-out error", "largest duality gap", "x from the dual is off by"),
        [
            (name, error, *(f"{part.abs().max():.0e}" for part in gap))
            for (name, error), gap in zip(held_out.items(), gaps, strict=True)
        ],
    )

    with figure(
        out, "Laplacian smoothing: the edge weights learn the borders", (15, 5.4)
    ) as canvas:
        left, right = canvas.subfigures(1, 2, squeeze=False, width_ratios=(2, 1.05))[0]
        curve, graph = left.subplots(1, 2)
        curve.plot(errors, label="training batches")
        curve.axhline(
            held_out["best equal weights"], color=GREY, ls="--", label="best equal weights"
        )
        curve.set(title="Relative error", xlabel="step", ylim=(0, None))
        curve.legend(loc="center right")
        _draw_graph(graph, np.stack([column, row], -1)[edges], weights)
        images = {"true": signals[unseen], "equal": fits["best equal weights"].x}
        images["learned"] = fits["learned weights"].x
        for panels, (name, x) in zip(right.subplots(3, 3).T, images.items(), strict=True):
            panels[0].set_title(name)
            for panel, image in zip(panels, x, strict=False):
                panel.imshow(image.view(SIDE, SIDE).numpy(), vmin=0, vmax=2, cmap="magma")
                panel.set_axis_off()


def _draw_graph(axes: Axes, segments: np.ndarray, weights: Tensor) -> None:
    lines = LineCollection(
        list(segments), array=weights.numpy(), norm=LogNorm(), cmap="Blues", lw=6
    )
    axes.add_collection(lines)
    axes.plot(*segments.reshape(-1, 2).T, "o", color="black", markersize=5)
    axes.set(title="Learned weights", aspect="equal", ylim=(SIDE - 0.5, -0.5))
    axes.set_axis_off()
    axes.figure.colorbar(lines, ax=axes, shrink=0.8)
