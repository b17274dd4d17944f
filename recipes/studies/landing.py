"""Lossless convexification: landing with an engine that cannot throttle below a floor.

The floor ‖u‖ >= ρ is not convex. The relaxation puts the limits on a bound Γ >= ‖u‖ instead, and
solves the original problem wherever Γ = ‖u‖ comes out.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from optlayers import ConvexLayer

from .._runs.plots import BLUE, GREY, ORANGE, figure, print_table
from ..errors import InputError
from .instances import array

TIGHT = 1e-5  # the largest Γ - ‖u‖ that counts as zero, as a share of the most thrust


@dataclass(frozen=True, kw_only=True)
class Vehicle:
    """Moves by z⁺ = dynamics @ z + control @ u + drift. The defaults are the tutorial's instance.

    Attributes:
        thrust: The least and the most ‖u‖.
        direction: u stays within `degrees` of this vector.
        miss_weight: The cost is ΣΓ + miss_weight ‖z‖² at the last step. With None, z must end at 0.
    """

    dynamics: Any = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    control: Any = dynamics
    drift: Any = None
    steps: int = 10
    thrust: tuple[float, float] = (0.3, 1.0)
    direction: Any = (1, 0, 0)
    degrees: float = 45.0
    miss_weight: float | None = 0.1


class Landing(NamedTuple):
    """A plan, differentiable in the start. Where it is not `tight`, it is only a lower bound."""

    states: Tensor  # (..., steps + 1, states)
    controls: Tensor  # (..., steps, controls)
    bounds: Tensor  # Γ, (..., steps)
    cost: Tensor
    slack: Tensor  # max(Γ - ‖u‖)
    tight: Tensor


def land(start: Any, vehicle: Vehicle = Vehicle()) -> Landing:
    """Plan from each start, of shape (..., states). An impossible landing raises `SolveError`."""
    layer = _relaxation(vehicle)
    states, controls, bounds = layer(torch.as_tensor(start, dtype=torch.float64))
    cost = bounds.sum(-1) + (vehicle.miss_weight or 0) * states[..., -1, :].square().sum(-1)
    slack = (bounds - controls.norm(dim=-1)).amax(-1).clamp(min=0).detach()
    return Landing(states, controls, bounds, cost, slack, slack <= TIGHT * vehicle.thrust[1])


def _relaxation(vehicle: Vehicle) -> ConvexLayer:
    B = array("control", vehicle.control, None, None).numpy()
    n, m = B.shape
    A = array("dynamics", vehicle.dynamics, n, n).numpy()
    drift = np.zeros(n) if vehicle.drift is None else array("drift", vehicle.drift, n).numpy()
    direction = array("direction", vehicle.direction, m).numpy()
    least, most = vehicle.thrust
    if not (0 <= least <= most < math.inf and 0 <= vehicle.degrees <= 180 and direction.any()):
        raise InputError("need 0 <= least <= most thrust, 0 <= degrees <= 180, and a direction")
    if vehicle.steps < 1 or not (vehicle.miss_weight or 0) >= 0:
        raise InputError("steps must be positive, and miss_weight not negative")

    z, u = cp.Variable((vehicle.steps + 1, n)), cp.Variable((vehicle.steps, m))
    bound, start = cp.Variable(vehicle.steps), cp.Parameter(n, name="start")
    constraints = [
        z[0] == start,
        z[1:] == z[:-1] @ A.T + u @ B.T + drift[None],
        cp.norm(u, axis=1) <= bound,
        bound >= least,
        bound <= most,
        u @ direction / np.linalg.norm(direction)
        >= math.cos(math.radians(vehicle.degrees)) * bound,
    ]
    cost = cp.sum(bound)
    if vehicle.miss_weight is None:
        constraints.append(z[-1] == 0)
    else:
        cost += vehicle.miss_weight * cp.sum_squares(z[-1])
    return ConvexLayer(cp.Problem(cp.Minimize(cost), constraints), [start], [z, u, bound])


def rocket(interval: float = 0.5) -> Vehicle:
    """A point mass under unit gravity, in a vertical plane. Its state is position and velocity."""
    control = np.kron([[interval**2 / 2], [interval]], np.eye(2))
    return Vehicle(
        dynamics=np.kron([[1, interval], [0, 1]], np.eye(2)),
        control=control,
        drift=control @ [0, -1],
        steps=30,
        thrust=(0.6, 2.0),
        direction=(0, 1),
        degrees=60,
        miss_weight=None,
    )


def run(out: Path) -> None:
    """Plan the tutorial's instance from two starts, and a rocket's descent."""
    cases = {
        "tutorial, from (5, 2, -1)": ((5, 2, -1), Vehicle()),
        "tutorial, from (5, 1, 0)": ((5, 1, 0), Vehicle()),
        "rocket": ((-18, 30, 5, -1), rocket()),
    }
    rows = []
    for name, (values, vehicle) in cases.items():
        start = torch.tensor(values, dtype=torch.float64, requires_grad=True)
        plan = land(start, vehicle)
        (gradient,) = torch.autograd.grad(plan.cost, start)
        nudges = 1e-3 * torch.eye(len(start), dtype=torch.float64)
        above, below = land(start.detach() + torch.stack([nudges, -nudges]), vehicle).cost
        error = (gradient - (above - below) / 2e-3).abs().max().item()
        slopes = " ".join(f"{slope:7.4f}" for slope in gradient.tolist())
        tight = "yes" if plan.tight else "no"
        rows.append((name, f"{plan.cost:.8f}", plan.slack.item(), tight, slopes, f"{error:.0e}"))
    header = "instance", "cost", "max(Γ - ‖u‖)", "tight", "d cost / d start", "off differences by"
    print_table(header, rows)

    with figure(out, "Lossless convexification: exact where it is tight", (15, 5.2)) as canvas:
        path, throttle, starts = canvas.subplots(1, 3)
        _draw_descent(path, throttle, land(*cases["rocket"]))
        _draw_starts(starts)


def _draw_descent(path: Axes, throttle: Axes, plan: Landing) -> None:
    position = plan.states[:, :2]
    path.plot(*position.T, color=BLUE, label="path")
    path.quiver(*position[:-1].T, *plan.controls.T, color=ORANGE, scale=16, label="thrust")
    path.axhline(0, color=GREY, linewidth=1)
    path.set(title="A rocket's descent on the least fuel", xlabel="range", ylabel="height")
    path.margins(0.15)
    path.legend(loc="lower left", bbox_to_anchor=(0, 0.15))
    throttle.axhspan(
        0, rocket().thrust[0], color=GREY, alpha=0.15, label="below the engine's floor"
    )
    throttle.plot(plan.bounds, color=BLUE, label="bound Γ")
    throttle.plot(plan.controls.norm(dim=-1), "o", color=ORANGE, label="thrust ‖u‖")
    throttle.set(title="Its thrust meets the bound at every step", xlabel="step", ylim=(0, 2.2))
    throttle.legend(loc="lower left")


def _draw_starts(axes: Axes) -> None:
    across = torch.linspace(-3, 3, 25, dtype=torch.float64)
    second, third = torch.meshgrid(across, across, indexing="xy")
    starts = torch.stack([torch.full_like(second, 5), second, third], -1)
    slack = land(starts).slack
    shades = axes.pcolormesh(
        second, third, slack.numpy(), cmap="Oranges", vmin=0, shading="gouraud"
    )
    axes.figure.colorbar(shades, label="max(Γ - ‖u‖): not tight above 0")
    some = starts[1::2, 1::2].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(land(some).cost.sum(), some)
    arrows = *some.detach()[..., 1:].unbind(-1), *gradient[..., 1:].unbind(-1)
    axes.quiver(*arrows, color=BLUE, pivot="middle")
    axes.set(title="Tutorial instance: slack, and cost gradient", aspect="equal")
    axes.set(xlabel="a, of the start (5, a, b)", ylabel="b")
