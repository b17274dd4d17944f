import pytest
import torch

from optlayers import PDHG
from optlayers._conic.cones import Cones
from optlayers._conic.matvec import data_gradients
from optlayers._engines.pytorch import normal_equations
from optlayers._engines.pytorch.engine import TorchEngine
from optlayers._engines.pytorch.minres import minres
from tests.support.planted import plant

MIXED = Cones(1, 4, (3,), (2,), 1, (0.3,))


@pytest.mark.parametrize(
    "dense_limit", [normal_equations.DENSE_LIMIT, 0], ids=["factored", "krylov"]
)
@pytest.mark.parametrize("seed", [0, 5, 10])
def test_the_system_gives_the_planted_derivatives_of_x_and_y(monkeypatch, dense_limit, seed):
    monkeypatch.setattr(normal_equations, "DENSE_LIMIT", dense_limit)
    planted = plant(seed, 4, MIXED)
    engine, data, point = TorchEngine(planted.pattern, PDHG()), planted.data, planted.point
    gx, gy = map(torch.randn_like, point)
    u, w, error = engine.solve_kkt(data, point, gx, gy)
    gradients = data_gradients(planted.pattern, data, point, u, w, [True] * 4)
    slope = sum((g * d).sum(1) for g, d in zip(gradients, planted.direction, strict=True))
    torch.testing.assert_close(
        slope, (gx * planted.tangent.x).sum(1) + (gy * planted.tangent.y).sum(1)
    )
    assert error.max() < 1e-8


def test_minres_finds_least_squares_solutions_of_singular_systems():
    basis = torch.linalg.qr(torch.randn(3, 12, 12).double()).Q
    values = torch.linspace(-1, 1, 12).double() * (torch.arange(12) % 4 != 0)
    K = basis * values @ basis.mT
    right = torch.randn(3, 12, 1).double()
    right[0], right[1] = K[0] @ right[0], 0  # consistent, zero and inconsistent
    z = minres(lambda z: (K @ z[:, :, None])[:, :, 0], right[:, :, 0], 1e-10, 200)[:, :, None]
    best = torch.linalg.pinv(K, rtol=1e-10) @ right
    torch.testing.assert_close(z[:2], best[:2])
    torch.testing.assert_close(K @ z, K @ best)
    assert z.abs().max() < 100
