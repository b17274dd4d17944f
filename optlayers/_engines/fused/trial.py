"""A small problem on which the fused steps can be compared with the torch steps on the CPU."""

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.base import Engine
from optlayers._engines.pytorch.engine import TorchEngine
from optlayers.settings import PDHG

# So many rows that a GPU's thread takes several, and that only the forward pass fits on the chip.
LINEAR_CONES = Cones(2, 130)
ALL_CONES = Cones(2, 130, second_order=(4, 3), semidefinite=(3, 2), exponential=2, power=(0.3, 0.6))
SETTINGS = PDHG(gradient="unrolled", steps=25)  # past the first restart
TOLERANCE = 1e-8


def draw(
    cones: Cones, batch: int = 2, shared: bool = False, quadratic: bool = True, n: int = 6
) -> tuple[Pattern, ConeData, Point]:
    """A pattern, its data, and a start."""
    random = np.random.default_rng(0)
    P_places = np.nonzero(np.full((n, n), quadratic))
    A_places = random.permutation(np.nonzero(random.random((cones.rows, n)) < 0.5), axis=1)
    matrices = 1 if shared else batch
    root = random.standard_normal((matrices, n, n))
    P = (root @ root.transpose(0, 2, 1))[:, P_places[0], P_places[1]]
    rows = (batch, n), (batch, cones.rows)
    shapes = rows[0], (matrices, A_places.shape[1]), rows[1], *rows
    *data, x, y = map(torch.from_numpy, (P, *map(random.standard_normal, shapes)))
    return Pattern(n, cones, *P_places, *A_places), ConeData(*data), Point(x, y)


def run(
    engine: Engine, data: ConeData, start: Point | None = None, tracked: str = "PqAb"
) -> list[Tensor]:
    """The last iterate, its info, and the gradients of a fixed weighted sum of its entries."""
    pairs = zip(data, ConeData._fields, strict=True)
    data = ConeData(*(part.detach().requires_grad_(name in tracked) for part, name in pairs))
    x, y, info = engine.solve(data, start)
    last, leaves = torch.cat([x, y], 1), [part for part in data if part.requires_grad]
    weights = torch.from_numpy(np.random.default_rng(1).standard_normal(last.shape))
    gradients = torch.autograd.grad(last, leaves, weights.to(last.device), materialize_grads=True)
    return [part.detach().cpu() for part in (last, info, *gradients)]


def difference(engine: Engine, data: ConeData, device: torch.device) -> float:
    """The largest relative error of an engine on a device, against the torch steps on the CPU."""
    found = run(engine, ConeData(*(part.to(device) for part in data)))
    return largest_error(found, run(TorchEngine(engine.pattern, SETTINGS), data))


def largest_error(found: list[Tensor], wanted: list[Tensor]) -> float:
    """Relative to each tensor's largest entry. A NaN stays one, and so passes no test."""
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, wanted, strict=True)]
    return torch.stack(errors).max().item()
