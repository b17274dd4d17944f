"""A problem with all six cones, on which the fused steps are compared with the torch steps."""

import numpy as np
import torch

from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import ConeData, Pattern, Point

# More linear rows than a GPU's team has threads, so that a member takes several.
ALL = Cones(2, 70, second_order=(4, 3), semidefinite=(3, 2), exponential=2, power=(0.3, 0.6))
FLAT = Cones(2, 70)


def draw(cones, batch, shared, quadratic=True, n=9):
    """A pattern, its data, and a start."""
    rng = np.random.default_rng(0)
    P_places = np.nonzero(np.full((n, n), quadratic))
    A_places = rng.permutation(np.nonzero(rng.random((cones.rows, n)) < 0.5), axis=1)
    own = 1 if shared else batch
    root = rng.standard_normal((own, n, n))
    shapes = (batch, n), (own, A_places.shape[1]), (batch, cones.rows)
    arrays = (root @ root.transpose(0, 2, 1))[:, *P_places], *map(rng.standard_normal, shapes)
    start = (torch.tensor(rng.standard_normal((batch, size))) for size in (n, cones.rows))
    pattern = Pattern(n, cones, *P_places, *A_places)
    return pattern, ConeData(*map(torch.tensor, arrays)), Point(*start)


def with_gradients(engine, data, start=None, tracked="PqAb"):
    """The last iterate, the info, and the gradients of a fixed weighted sum of the iterate."""
    pairs = zip(data, ConeData._fields, strict=True)
    data = ConeData(*(part.detach().requires_grad_(name in tracked) for part, name in pairs))
    x, y, info = engine.solve(data, start)
    last = torch.cat([x, y], 1)
    weights = torch.tensor(np.random.default_rng(1).standard_normal(last.shape)).to(last.device)
    leaves = [part for part in data if part.requires_grad]
    return last.detach(), info, *torch.autograd.grad(last, leaves, weights, materialize_grads=True)


def assert_agree(found, wanted, tolerance=1e-9):
    for ours, theirs in zip(found, wanted, strict=True):
        size = theirs.nan_to_num(0, 0, 0).abs().max().item() if theirs.numel() else 0
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0, atol=tolerance * size)
