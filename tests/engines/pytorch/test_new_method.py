"""The steps of "Adding a solver" in the manual are enough, and a missing one is named."""

import pickle
from dataclasses import dataclass

import pytest
import torch

from optlayers._conic.operators import Diagonal
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch.engine import METHODS
from optlayers._engines.pytorch.method import Method, Sizes
from optlayers.settings import FirstOrder
from tests.support.layers import close, randn, relu_layer


def sizes(problem, weight, norm):
    return Sizes(Diagonal(0.5 / (problem.curvature + weight * norm)), 0.5 * weight / norm)


def step(problem, point, sizes, relaxation=1.0):
    """Korpelevich's extragradient step."""

    def move(slopes_at):
        x = point.x - sizes.primal.times(problem.gradient(*slopes_at))
        return Point(x, problem.project(problem.ascend(slopes_at.x, point.y, sizes.dual)))

    return Point(
        *(z.lerp(new, relaxation) for z, new in zip(point, move(move(point)), strict=True))
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class Extragradient(FirstOrder):
    pass


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_a_toy_method_solves_differentiates_and_is_stored(gradient, monkeypatch):
    monkeypatch.setitem(METHODS, Extragradient, Method(sizes, step, relaxation=1.0))
    layer = pickle.loads(pickle.dumps(relu_layer(backend=Extragradient(gradient=gradient))))
    assert layer.settings == Extragradient(gradient=gradient)
    p = randn(4, 3, grad=True)
    (x,) = layer(p)
    close(x, p.relu())
    close(torch.autograd.grad(x.sum(), p)[0], (p > 0).double(), 1e-4)


def test_settings_without_a_method_are_refused():
    with pytest.raises(NotImplementedError, match="Extragradient has no entry in METHODS"):
        relu_layer(backend=Extragradient())
