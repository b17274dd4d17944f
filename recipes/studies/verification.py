"""Sound bounds on the output of a ReLU network over a box of inputs.

maximize  c'network(x)    over  lower <= x <= upper

An attack bounds this from below. Every other method bounds it from above, and a negative bound
proves that no input in the box makes c'network(x) positive.
"""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from optlayers import PDHG, ConvexLayer, SolveWarning, Status

from .._runs.plots import BLUE, GREEN, GREY, ORANGE, RED, figure, print_table
from ..errors import InputError
from .instances import array

METHODS = ("interval", "dual", "linear", "semidefinite", "attack")
# The semidefinite relaxation is degenerate: ask for few digits, and let Clarabel help early.
SEMIDEFINITE_BACKEND = PDHG(tolerance=1e-5, max_iterations=20, engine="torch", fallback=True)


def bound(
    network: nn.Sequential, lower: Any, upper: Any, c: Any, methods: Sequence[str] = METHODS
) -> dict[str, Tensor]:
    """Each method's bound, of shape (samples,). A relaxation that is not solved gives infinity.

    Args:
        network: `Linear` layers with a `ReLU` between each two.
        lower: The lowest input, of shape (samples, inputs).
        upper: The highest input.
        c: The weights of the outputs, of shape (samples, outputs).
        methods: Any of "interval", "dual", "linear", "semidefinite" and "attack".
    """
    kinds = [type(module) for module in network]
    if len(kinds) < 3 or kinds != [nn.Linear, nn.ReLU] * (len(kinds) // 2) + [nn.Linear]:
        raise InputError("network must be two or more Linear layers with a ReLU between each two")
    if not set(methods) <= set(METHODS):
        raise InputError(f"methods must be a list of some of {', '.join(METHODS)}")
    layers = [_Affine.of(module) for module in list(network)[::2]]
    lower = array("lower", lower, None, layers[0].W.shape[1]).detach()
    upper = array("upper", upper, *lower.shape).detach()
    if (lower > upper).any():
        raise InputError("lower must not exceed upper")
    question = _Question(
        layers, lower, upper, array("c", c, len(lower), len(layers[-1].W)).detach()
    )
    with torch.enable_grad():
        return {method: getattr(question, method)() for method in methods}


class _Affine(NamedTuple):
    W: Tensor
    bias: Tensor

    @classmethod
    def of(cls, linear: Any) -> "_Affine":
        W = array("a weight", linear.weight, None, None).detach()
        return cls(W, 0 * W[:, 0] if linear.bias is None else linear.bias.detach().double())


class _Question:
    def __init__(self, layers: list[_Affine], lower: Tensor, upper: Tensor, c: Tensor) -> None:
        self.layers, self.lower, self.upper, self.c = layers, lower, upper, c
        self.boxes = []  # the interval of each hidden layer, before its ReLU
        for W, bias in layers[:-1]:
            centre, radius = (upper + lower) / 2 @ W.T + bias, (upper - lower) / 2 @ W.abs().T
            self.boxes.append((centre - radius, centre + radius))
            lower, upper = (end.relu() for end in self.boxes[-1])

    def interval(self) -> Tensor:
        return self._lagrangian([torch.zeros_like(low) for low, _ in self.boxes])

    def dual(self, steps: int = 400) -> Tensor:
        """Any multipliers give a bound, so Adam may look for good ones with no risk."""
        units = [self.c]  # how large each layer's multipliers can be
        for W, _ in self.layers[:0:-1]:
            units.insert(0, (units[0].square() @ W.square()).sqrt())
        free = [torch.zeros_like(low, requires_grad=True) for low, _ in self.boxes]
        optimizer, best = torch.optim.Adam(free, lr=0.2, betas=(0.9, 0.95)), self.interval()
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 1e-3 ** (1 / steps))
        for _ in range(steps):
            value = self._lagrangian([part * unit for part, unit in zip(free, units, strict=False)])
            best = best.fmin(value.detach())
            optimizer.zero_grad()
            value.sum().backward()
            optimizer.step()
            schedule.step()
        return best

    def _lagrangian(self, multipliers: list[Tensor]) -> Tensor:
        """The supremum over the boxes, with λₖ on the equation pₖ = Wₖ relu(pₖ₋₁) + biasₖ."""
        pairs = list(zip([*multipliers, self.c], self.layers, strict=True))
        first, *slopes = (multiplier @ layer.W for multiplier, layer in pairs)
        total = torch.maximum(first * self.lower, first * self.upper).sum(1)
        for multiplier, slope, (low, high) in zip(multipliers, slopes, self.boxes, strict=True):
            corners = torch.stack([low, high, low.clamp(min=0).minimum(high)])
            total = total + (slope * corners.relu() - multiplier * corners).amax(0).sum(1)
        return total + sum(multiplier @ layer.bias for multiplier, layer in pairs)

    def attack(self, steps: int = 60) -> Tensor:
        """Projected steps along the sign of the gradient."""
        x, best = (self.lower + self.upper) / 2, torch.full_like(self.c[:, 0], -math.inf)
        for step in range(steps):
            hidden = x.requires_grad_()
            for W, bias in self.layers:
                hidden = (output := hidden @ W.T + bias).relu()
            value = (self.c * output).sum(1)
            (gradient,) = torch.autograd.grad(value.sum(), x)
            move = (self.upper - self.lower) * gradient.sign() / (2 + step)
            x, best = (x.detach() + move).clamp(self.lower, self.upper), best.fmax(value.detach())
        return best

    def linear(self) -> Tensor:
        return self._relax(lifted=False)

    def semidefinite(self) -> Tensor:
        return self._relax(lifted=True)

    def _relax(self, lifted: bool) -> Tensor:
        """Each ReLU lies in its triangle. If lifted, products of units are bounded too."""
        given = _Given()
        before = inputs = _Units.within(self.lower, self.upper)
        constraints = [inputs.value >= given(self.lower), inputs.value <= given(self.upper)]
        constraints += inputs.lift(given) if lifted else []
        for layer, (low, high) in zip(self.layers, self.boxes, strict=False):
            z = _Units.within(low.relu(), high.relu())
            p = layer.W.numpy() @ before.value + layer.bias.numpy()
            slope = torch.where(high > low, (high.relu() - low.relu()) / (high - low), 0)
            chord = cp.multiply(given(slope), p) + given(low.relu() - slope * low)
            constraints += [z.value >= 0, z.value >= p, z.value <= chord]
            constraints += _lift(before, z, p, layer, given) if lifted else []
            before = z
        W, bias = self.layers[-1]
        problem = cp.Problem(cp.Maximize(given(self.c @ W) @ before.value), constraints)
        backend = SEMIDEFINITE_BACKEND if lifted else "auto"
        relaxation = ConvexLayer(problem, list(given), [inputs.value], backend=backend)
        # Only the bound is used, and it does not depend on the solution's small entries.
        with warnings.catch_warnings(action="ignore", category=SolveWarning):
            solution = relaxation.solve(*given.values())
        solved = solution.status == Status.OPTIMAL
        return solution.dual_bound.where(solved, math.inf) + self.c @ bias


class _Given(dict):
    """Makes a parameter for a batch of values, and remembers them."""

    def __call__(self, values: Tensor) -> cp.Parameter:
        self[parameter := cp.Parameter(tuple(values.shape[1:]))] = values
        return parameter


class _Units(NamedTuple):
    """A layer's values, as centre + radius · offset. `products` stands for offset offset'.

    Products of the values would make a matrix so nearly of rank one that solvers crawl.
    """

    centre: Tensor
    radius: Tensor
    offset: cp.Variable
    products: cp.Variable
    value: cp.Variable

    @classmethod
    def within(cls, low: Tensor, high: Tensor) -> "_Units":
        centre, radius, offset = (high + low) / 2, (high - low) / 2, cp.Variable(low.shape[1])
        products = cp.Variable((offset.size, offset.size), symmetric=True)
        return cls(centre, radius, offset, products, cp.Variable(offset.size))

    def lift(self, given: _Given) -> list[cp.Constraint]:
        spread = cp.multiply(given(self.radius), self.offset)
        return [self.value == given(self.centre) + spread, cp.diag(self.products) <= 1]


def _lift(x: _Units, z: _Units, p: cp.Expression, layer: _Affine, given: _Given) -> list:
    """z(z - p) <= 0 for p = Wx + bias, with a semidefinite matrix in place of the products."""
    cross = cp.Variable(tuple(layer.W.shape))
    moments = cp.bmat(
        [
            [np.ones((1, 1)), x.offset[None], z.offset[None]],
            [x.offset[:, None], x.products, cross.T],
            [z.offset[:, None], cross, z.products],
        ]
    )
    lead = z.centre - x.centre @ layer.W.T - layer.bias  # z - p at the centres
    coupling = z.radius[:, :, None] * layer.W * x.radius[:, None]
    product = (
        cp.multiply(given(z.centre), z.value - p)
        + cp.multiply(given(z.radius * lead), z.offset)
        + cp.multiply(given(z.radius**2), cp.diag(z.products))
        - cp.sum(cp.multiply(given(coupling), cross), axis=1)
    )
    return [*z.lift(given), moments >> 0, product <= 0]


def _classifier() -> tuple[nn.Sequential, Tensor, Tensor]:
    """A small network for the digits at 4 by 4 pixels, and held-out images with their labels."""
    digits = load_digits()
    images = nn.functional.avg_pool2d(torch.tensor(digits.images).float() / 16, 2).flatten(1)
    labels = torch.tensor(digits.target)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        seen, unseen = torch.randperm(len(labels)).split(1500)
        network = nn.Sequential(
            nn.Linear(16, 10), nn.ReLU(), nn.Linear(10, 10), nn.ReLU(), nn.Linear(10, 10)
        )
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02, weight_decay=1e-3)
    for _ in range(400):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images[seen]), labels[seen]).backward()
        optimizer.step()
    return network, images[unseen], labels[unseen]


def run(out: Path) -> None:
    """Bound by how much a wrong digit can outscore the right one when every pixel may move."""
    network, images, labels = _classifier()
    images, labels = images[:40], labels[:40]
    classes = torch.eye(10)
    margins = classes[(labels[:, None] + torch.arange(1, 10)) % 10] - classes[labels, None]

    def around(x: Tensor, radius: float) -> tuple[Tensor, Tensor]:
        return (x - radius).clamp(min=0), (x + radius).clamp(max=1)

    radii, cheap = [0.0, 0.01, 0.02, 0.03, 0.04, 0.06], [m for m in METHODS if m != "semidefinite"]
    safe: dict[str, list[float]] = {method: [] for method in cheap}
    for radius in radii:
        box = around(images.repeat_interleave(9, 0), radius)
        for method, values in bound(network, *box, margins.flatten(0, 1), cheap).items():
            safe[method].append(100 * (values.view(-1, 9) < 0).all(1).double().mean().item())
    rows = [(method, *(f"{share:.0f}" for share in shares)) for method, shares in safe.items()]
    print_table(("% of 40 images safe at radius", *map(str, radii)), rows)

    few, radius = 6, 0.04
    rival = torch.einsum("ikc,ic->ik", margins, network(images)).argmax(1)
    bounds = bound(network, *around(images[:few], radius), margins[range(few), rival[:few]])
    header = f"margin of the runner-up at {radius}", *(f"image {i}" for i in range(few))
    print_table(header, [(m, *(f"{v:.3f}" for v in values)) for m, values in bounds.items()])
    _draw(out, radii, safe, radius, bounds)


def _draw(out: Path, radii: list[float], safe: dict, radius: float, bounds: dict) -> None:
    looks: dict[str, dict[str, Any]] = {
        "interval": {"color": GREY, "marker": "s", "label": "intervals"},
        "linear": {"color": BLUE, "marker": "o", "ms": 10, "label": "linear relaxation"},
        "dual": {"color": ORANGE, "marker": ".", "ms": 9, "ls": ":", "label": "dual, by autograd"},
        "semidefinite": {"color": GREEN, "marker": "D", "label": "semidefinite relaxation"},
        "attack": {"color": RED, "marker": "x", "mew": 2, "label": "attack"},
    }
    with figure(
        out, "Verifying a digit classifier: the truth lies between proof and attack"
    ) as canvas:
        shares, margins = canvas.subplots(1, 2)
        for method, look in looks.items():
            if method in safe:
                shares.plot(radii, safe[method], **look)
            margins.plot(bounds[method], **look | {"ls": "none"})
        shares.set(title="Held-out images proved safe, or not broken", ylabel="%", ylim=(-3, 103))
        shares.set_xlabel("how far each pixel may move")
        margins.set_ylim(margins.get_ylim())
        margins.axhspan(margins.get_ylim()[0], 0, color=GREEN, alpha=0.08, label="safe")
        margins.set(title=f"Bounds on the runner-up's margin at {radius}", xlabel="image")
        canvas.legend(*margins.get_legend_handles_labels(), loc="outside lower center", ncols=6)
