from pathlib import Path

import pytest
import torch

from optlayers._call import transforms  # noqa: F401 (registers an operator)
from tests.support.device import run_on_device


def test_on_a_simulated_device():
    run_on_device(Path(__file__).with_name("on_device.py"))


@pytest.mark.parametrize("name", ["search", "solve_kkt", "warn_if_used"])
def test_no_operator_is_captured_in_a_cuda_graph(name):
    """Each looks at values on the host, which a replayed graph would skip."""
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.optlayers, name).default.tags
