"""Values that break an attribute, and sparse tensors as values."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from optlayers._canon.parameters import Parameter

PATTERN = ([0, 1, 1], [2, 0, 1])
SPARSE = torch.tensor([[0, 0, 1], [2, 3, 0.0]], dtype=torch.float64)


def check(values, batch_shape=None, **attributes):
    values = torch.tensor(np.array(values, float))
    parameter = Parameter(cp.Parameter(tuple(values.shape[1:]), name="price", **attributes))
    parameter.check(values, (len(values),) if batch_shape is None else batch_shape)


@pytest.mark.parametrize(
    ("attributes", "good", "bad", "demand"),
    [
        ({"nonneg": True}, [1, -1e-6], [1e6, -1], "nonnegative"),
        ({"nonneg": True}, [0, 0], [1e-9, -1e-9], "nonnegative"),
        ({"pos": True}, 1e-300, 0, "positive"),
        ({"neg": True}, -1, 0, "negative"),
        ({"bounds": [0, 100]}, 100.0001, 100.1, "within bounds"),
        ({"integer": True}, [1, -3], [1, 2.5], "integer"),
        ({"boolean": True}, [1, 0], [1, 2], "boolean"),
        ({"symmetric": True}, [[1, 1], [1 + 9e-6, 1]], [[1, 1], [1 + 2e-5, 1]], "symmetric"),
        ({"PSD": True}, [[1, 1], [1, 1 - 1e-6]], [[1, 1], [1, 0.99]], "positive semidefinite"),
        ({"PSD": True}, [[0, 0], [0, 0]], [[1e-9, 0], [0, -1e-9]], "positive semidefinite"),
        ({"diag": True}, [[1, 1e-7], [0, 1]], [[1, 0.1], [0, 1]], "diagonal"),
    ],
)
def test_breach_names_parameter_and_sample(attributes, good, bad, demand):
    check([good, good], **attributes)
    with pytest.raises(ValueError, match=f"'price' is declared {demand}.*sample 1 is not"):
        check([good, bad, good], **attributes)


def test_sample_is_named_by_its_batch_axes():
    with pytest.raises(ValueError, match=r"sample \(1, 0\) is not \(nor are 1 more\)"):
        check([1, 1, 1, -1, -1, 1], (2, 3), nonneg=True)
    with pytest.raises(ValueError, match="its value is not"):
        check([-1], (2, 3), nonneg=True)


def test_sample_that_is_not_finite_is_left_to_be_invalid():
    samples = [np.full((2, 2), np.nan), np.diag([1, -np.inf]), -np.eye(2)]
    with pytest.raises(ValueError, match=r"sample 2 is not\."):
        check(samples, PSD=True)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_gather(layout):
    parameter = Parameter(cp.Parameter((2, 3), sparsity=PATTERN))
    value = SPARSE.to_sparse(layout=layout).requires_grad_()
    entries = parameter.gather(value)
    assert entries.tolist() == [1, 2, 3]
    (entries**2 / 2).sum().backward()
    assert torch.equal(value.grad.to_dense(), SPARSE)


def test_gather_of_a_batch_with_missing_and_stray_entries():
    parameter = Parameter(cp.Parameter((2, 3), sparsity=PATTERN, name="A"))
    batch = torch.stack([SPARSE, SPARSE * (SPARSE != 2)])
    assert parameter.gather(batch.to_sparse()).tolist() == [[1, 2, 3], [1, 0, 3]]
    batch[1, 1, 2] = 5
    with pytest.raises(ValueError, match=r"'A' is declared zero outside its pattern.*sample 1"):
        parameter.gather(batch.to_sparse())
