"""Optimal power flow in a resistive network: a local solution, and a certificate that it is global.

minimize  v'Gv    subject to  limits on the voltages v, the currents, and the injections vᵢ(Gv)ᵢ
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from optlayers import PDHG, ConvexLayer

from .._runs.plots import BLUE, GREEN, GREY, figure, print_table
from ..errors import InputError
from .instances import array, incidence

TIGHT = 1e-7  # the largest 1 - Wᵢⱼ²/(uᵢuⱼ) that counts as zero


@dataclass(frozen=True, kw_only=True)
class Grid:
    """A network, per unit. An infinite limit is no limit.

    Attributes:
        edges: The two buses of each line.
        conductance: Of each line.
        max_current: Of each line.
        max_injection: Of each bus: a generator's capacity, or minus a load's demand.
        min_injection: Of each bus, if any must generate.
        voltage: The lowest and the highest, for all buses.
    """

    edges: Any
    conductance: Any
    max_current: Any
    max_injection: Any
    min_injection: Any = None
    voltage: tuple[float, float] = (0.9, 1.2)


# The five buses in a row that the tutorial's authors use: two loads, then three generators.
TUTORIAL = Grid(
    edges=((0, 1), (1, 2), (2, 3), (3, 4)),
    conductance=(0.9962565898895264, 1.2682218551635742, 0.5884774327278137, 0.6320304870605469),
    max_current=(1.3161531686782837, 1.174446702003479, 1.2008585929870605, 1.0111628770828247),
    max_injection=(
        *(-0.022296912968158722, -0.03536314517259598),
        *(1.490093469619751, 1.8964447975158691, 1.4556279182434082),
    ),
)


class Flow(NamedTuple):
    """The last primal-dual iterate. It is a solution only as far as its violation is zero."""

    voltages: Tensor
    prices: Tensor  # the rise of the losses with each bus's demand
    losses: Tensor  # after each step
    violation: Tensor  # of the worst constraint, after each step


class Certificate(NamedTuple):
    """No flow loses less than `bound`. If the relaxation is `tight`, `voltages` attain that."""

    bound: float
    voltages: Tensor
    prices: Tensor
    slack: float  # max(1 - Wᵢⱼ²/(uᵢuⱼ))
    tight: bool


def power_flow(
    grid: Grid = TUTORIAL, *, steps: int = 8000, step_size: float = 0.06
) -> tuple[Flow, Certificate]:
    """Solve by projected primal-dual gradient, and bound the optimum by a cone program.

    A grid whose relaxation is infeasible cannot meet its demand, and raises `SolveError`.
    """
    network = _Network(grid)
    if not (steps >= 1 and 0 < step_size < math.inf):
        raise InputError("steps and step_size must be positive")
    certificate = network.relax()
    return network.descend(steps, step_size), certificate


class _Network:
    def __init__(self, grid: Grid) -> None:
        self.most = array("max_injection", grid.max_injection, None, finite=False)
        buses = len(self.most)
        least = [-math.inf] * buses if grid.min_injection is None else grid.min_injection
        self.least = array("min_injection", least, buses, finite=False)
        self.D = incidence(grid.edges, buses)
        self.g = array("conductance", grid.conductance, len(self.D))
        self.max_current = array("max_current", grid.max_current, len(self.D), finite=False)
        self.low, self.high = grid.voltage
        if not (0 < self.low <= self.high < math.inf and self.g.min() > 0):
            raise InputError("conductances and voltages must be positive, the lowest voltage first")
        if self.max_current.min() < 0 or not (self.most - self.least >= 0).all():
            raise InputError("max_current must be at least 0, and max_injection min_injection")

    def flows(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The losses, and by how much each limit on injections and currents is exceeded."""
        current = self.g * (self.D @ v)
        injection = v * (current @ self.D)
        excess = injection - self.most, self.least - injection, current.abs() - self.max_current
        return injection.sum(), torch.cat(excess)

    @torch.enable_grad()
    def descend(self, steps: int, step_size: float) -> Flow:
        v = torch.full_like(self.most, self.high, requires_grad=True)
        losses, excess = self.flows(v)
        multipliers, history = torch.zeros_like(excess), []
        for _ in range(steps):
            (gradient,) = torch.autograd.grad([losses, excess], v, [None, multipliers])
            v = (v.detach() - step_size * gradient).clamp(self.low, self.high).requires_grad_()
            losses, excess = self.flows(v)
            multipliers = (multipliers + step_size * excess.detach()).clamp(min=0)
            history.append((losses.item(), max(excess.max().item(), 0)))
        above, below = multipliers[: 2 * len(v)].chunk(2)
        return Flow(v.detach(), above - below, *torch.tensor(history, dtype=v.dtype).T)

    @torch.enable_grad()
    def relax(self) -> Certificate:
        """In uᵢ = vᵢ² and Wᵢⱼ = vᵢvⱼ all is linear but Wᵢⱼ² = uᵢuⱼ, which is relaxed to <=."""
        D, g, most, least, max_current = (
            part.numpy() for part in (self.D, self.g, self.most, self.least, self.max_current)
        )
        u, W, demand = cp.Variable(len(most)), cp.Variable(len(g)), cp.Parameter(len(most))
        injection = cp.multiply(g @ abs(D), u) - cp.multiply(g, W) @ abs(D)
        squared_current = cp.multiply(g**2, abs(D) @ u - 2 * W)
        constraints = [
            u >= self.low**2,
            u <= self.high**2,
            cp.SOC(abs(D) @ u, cp.vstack([2 * W, D @ u])),
        ]
        supply = injection + demand
        for side, limit in (supply, most), (-supply, -least), (squared_current, max_current**2):
            if (finite := np.isfinite(limit)).any():
                constraints.append(side[finite] <= limit[finite])
        problem = cp.Problem(cp.Minimize(cp.sum(injection)), constraints)
        # The losses are a small difference of large terms, so they need more digits than usual.
        layer = ConvexLayer(problem, [demand], [u, W], backend=PDHG(tolerance=1e-10, fallback=True))
        extra = torch.zeros_like(self.most, requires_grad=True)
        squares, products = layer(extra)
        bound = self.g @ (self.D.abs() @ squares - 2 * products)
        (prices,) = torch.autograd.grad(bound, extra)
        slack = (1 - products**2 / (self.D.abs() @ squares.log()).exp()).clamp(min=0).max().item()
        return Certificate(bound.item(), squares.detach().sqrt(), prices, slack, slack <= TIGHT)


def run(out: Path) -> None:
    """Solve and certify the tutorial's five buses."""
    flow, certificate = power_flow(steps=1200)
    print_table(
        ("method", "losses", "evidence"),
        [
            ("primal-dual", f"{flow.losses[-1]:.10f}", f"violation {flow.violation[-1]:.0e}"),
            (
                "cone relaxation",
                f"{certificate.bound:.10f}",
                f"slack {certificate.slack:.0e}: {'tight' if certificate.tight else 'not tight'}",
            ),
        ],
    )
    kinds = ["load" if most < 0 else "source" for most in TUTORIAL.max_injection]
    buses = [f"{bus} {kind}" for bus, kind in enumerate(kinds)]
    columns = flow.voltages, certificate.voltages, flow.prices, certificate.prices
    print_table(
        ("bus", "voltage", "relaxed", "price", "relaxed"),
        zip(buses, *([f"{value:z.6f}" for value in c.tolist()] for c in columns), strict=True),
    )

    with figure(out, "Optimal power flow: a local method, certified global", (15, 5)) as canvas:
        progress, voltages, prices = canvas.subplots(1, 3)
        progress.semilogy((flow.losses - certificate.bound).abs(), label="|losses - bound|")
        progress.semilogy(flow.violation.where(flow.violation > 0, math.nan), label="violation")
        progress.set(title="Primal-dual gradient reaches the bound", xlabel="step")
        progress.legend()
        labels = [bus.replace(" ", "\n") for bus in buses]
        voltages.axhline(TUTORIAL.voltage[1], color=GREY, linestyle=":", label="limit")
        voltages.plot(labels, certificate.voltages, color=GREEN, label="cone relaxation")
        voltages.plot(labels, flow.voltages, "o", color=BLUE, markersize=9, label="primal-dual")
        voltages.set(title="Voltages", xlabel="bus", ylabel="per unit")
        voltages.legend()
        at = np.arange(len(buses))
        prices.bar(at - 0.2, flow.prices.tolist(), 0.4, color=BLUE, label="primal-dual multiplier")
        prices.bar(
            at + 0.2, certificate.prices.tolist(), 0.4, color=GREEN, label="gradient of the bound"
        )
        prices.set_xticks(at, labels)
        prices.set(title="Prices", xlabel="bus", ylabel="losses per unit of extra demand")
        prices.legend()
