"""A block of steps must suit a GPU: few operations, one graph, and no waiting for the device."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from optlayers._conic.cones import Cones, project_onto_dual
from optlayers._conic.scaled import scale
from optlayers._conic.standard_form import ConeData
from optlayers._engines.pytorch import admm, halpern, pdg, pdhg
from tests.support.planted import plant

MIXED = Cones(1, 4, (3, 2, 3), (2,), 1, (0.3,))


def first_state(cones, device="cpu"):
    planted = plant(0, 3, cones)
    problem = scale(planted.pattern, ConeData(*(part.to(device) for part in planted.data)))
    return problem, halpern.Iterate.at(problem.origin(3)), halpern.Control.initial(problem, 3)


class Launches(TorchDispatchMode):
    """Counts the operations that compute something, as opposed to views."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not (function.is_view or function is torch.ops.aten._unsafe_view.default)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", [pdhg.METHOD, admm.METHOD, pdg.METHOD])
def test_a_block_runs_on_the_meta_device(method):
    state = first_state(MIXED, "meta")
    iterate, control = halpern.run_block(method, *state, halpern.Block(2, 2.0, 1.0))
    assert iterate.point.y.is_meta and iterate.point.y.shape == (3, MIXED.rows)
    assert control.weight.shape == (3, 1)


def test_a_block_compiles_as_one_graph():
    arguments = pdhg.METHOD, *first_state(MIXED), halpern.Block(1, 2.0, 1.0)
    compiled = torch.compile(halpern.run_block, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(*arguments), halpern.run_block(*arguments))


@pytest.mark.parametrize("cone", [{"nonnegative": 1}, {"second_order": (3,)}, {"exponential": 1}])
def test_operations_do_not_grow_with_the_cones_or_the_batch(cone):
    counts = []
    for copies, batch in ((2, 2), (50, 7)):
        cones = Cones(**{kind: amount * copies for kind, amount in cone.items()})
        v = torch.randn(batch, cones.rows)
        with Launches() as launches:
            project_onto_dual(cones, v)
        counts.append(launches.count)
    assert counts[0] == counts[1]


def test_an_underestimated_norm_is_corrected():
    problem, iterate, control = first_state(Cones(zero=2, nonnegative=8))
    control = control._replace(norm=0.8 * control.norm)
    for block in halpern.blocks(problem, 0, 2000):
        iterate, control = halpern.run_block(pdhg.METHOD, problem, iterate, control, block)
    assert problem.gradient(*iterate.image).abs().max() < 1e-4
