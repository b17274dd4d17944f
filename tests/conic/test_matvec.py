import numpy as np
import pytest
import torch

from optlayers._conic import matvec
from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import Pattern
from tests.support.layers import close, randn


@pytest.fixture(params=[0, 7, 300], ids="{} entries".format)
def places(request, monkeypatch):
    monkeypatch.setattr(matvec, "ENTRIES_AT_ONCE", 20)
    return np.divmod(np.random.default_rng(0).permutation(20 * 30)[: request.param], 30)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("batch", [0, 1, 5])
def test_outer_sum(places, batch, shared):
    left, right = randn(batch, 2, 20), randn(batch, 2, 30)
    want = torch.einsum("bki,bkj->bij", left, right)[:, *places]
    got = matvec.outer_sum(left, right, *places, shared)
    close(got, want.sum(0, keepdim=True) if shared else want, 1e-12)


@pytest.mark.parametrize("matrices", [1, 5])
def test_products_with_A(places, matrices):
    none = np.zeros(0, int)
    pattern = Pattern(30, Cones(zero=20), none, none, *places)
    A, x, y = randn(matrices, len(places[0])), randn(5, 30), randn(5, 20)
    dense = A.new_zeros(matrices, 20, 30)
    dense[:, *places] = A
    close(matvec.A_times(pattern, A, x), (dense @ x[..., None])[..., 0], 1e-12)
    close(matvec.A_transposed_times(pattern, A, y), (y[:, None] @ dense)[:, 0], 1e-12)
