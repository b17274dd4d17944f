"""Copies, pickles, state dicts, and the processes that they travel to."""

import copy
import io
import json
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from torch.utils.data import DataLoader

from optlayers import PDHG, SolveError
from tests.support.layers import (
    budget_layer,
    close,
    double,
    quadratic,
    quadratic_inputs,
    quadratic_layer,
    randn,
    relu_layer,
)

STORED = Path(__file__).parents[1] / "stored" / "format-1"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_copy_keeps_the_problem_the_settings_and_the_module(clone):
    layer = quadratic_layer(backend=PDHG(tolerance=1e-9), on_failure="mask").eval()
    layer.note = ["mine"]
    inputs = [tensor.requires_grad_() for tensor in quadratic_inputs()]
    layer(*inputs)
    twin = clone(layer)
    assert (twin.settings, twin.on_failure) == (PDHG(tolerance=1e-9), "mask")
    assert not twin.training
    assert twin.note == layer.note
    assert twin.note is not layer.note
    del layer
    close(twin(*inputs), quadratic(*inputs))


def test_a_copy_has_its_own_warm_start():
    layer, p = relu_layer(backend=PDHG(steps=2)), randn(3)
    twin = copy.deepcopy(layer)
    close(layer(p), twin(p, warm_start=True))


@pytest.mark.parametrize("first_id", [1, 3, 6, 12])
def test_format_1_opens_whatever_cvxpy_has_numbered_so_far(first_id, monkeypatch):
    """The file is `budget_layer(backend=PDHG(tolerance=1e-7))`, from a new process. Keep it."""
    monkeypatch.setattr(ID_COUNTER, "count", first_id)
    layer = pickle.loads((STORED / "budget-layer.pickle").read_bytes())
    assert layer.settings == PDHG(tolerance=1e-7)
    close(layer(p=double([0.3, 0.1]), total=1.0)[0], double([0.6, 0.4]), 1e-5)
    layer.load_state_dict(torch.load(STORED / "budget-state.pt", weights_only=True))


def test_a_later_format_is_refused():
    layer = relu_layer()
    state = layer.__getstate__()
    state["optlayers"]["format"] += 1
    with pytest.raises(RuntimeError, match="Upgrade optlayers"):
        layer.__setstate__(state)
    later = torch.tensor(list(json.dumps({"format": 2}).encode()))
    with pytest.raises(RuntimeError, match="Upgrade optlayers"):
        layer.load_state_dict({"_extra_state": later})


def model(layer):
    return torch.nn.Sequential(torch.nn.Linear(3, 3), layer)


def test_a_state_dict_loads_under_any_backend_and_dtype():
    file, trained = io.BytesIO(), model(relu_layer()).half()
    torch.save({key: value.half() for key, value in trained.state_dict().items()}, file)
    file.seek(0)
    fresh = model(relu_layer(backend="unrolled"))
    fresh.load_state_dict(torch.load(file, weights_only=True))
    p = torch.randn(2, 3)
    close(fresh(p)[0], trained.float()[0](p).relu(), 1e-5)
    assert fresh[1].settings.gradient == "unrolled"


def test_the_weights_of_a_model_without_the_layer_load():
    plain, fresh = model(torch.nn.ReLU()), model(relu_layer())
    fresh.load_state_dict(plain.state_dict())
    close(fresh[0].weight, plain[0].weight)


def test_the_state_dict_of_another_problem_is_refused():
    with pytest.raises(RuntimeError, match=r"parameters have shapes \[\[2\], \[\]\]"):
        relu_layer().load_state_dict(budget_layer().state_dict())


def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    network, p = model(relu_layer()), torch.randn(4, 3)
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        wrapped = torch.nn.parallel.DistributedDataParallel(network)
        wrapped(p)[0].sum().backward()
        wrapped.load_state_dict(wrapped.state_dict())
        # If DDP outlives the group, it joins Gloo's threads while it holds the GIL, and can hang.
        del wrapped
    finally:
        torch.distributed.destroy_process_group()
    close(network[0].bias.grad, (network[0](p) > 0).sum(0).float(), 1e-5)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_of_a_data_loader(context):
    layer = budget_layer()
    layer([0.3, 0.1], [1.0] * 64)  # whatever a call starts, such as threads, is there at the fork
    loader = DataLoader(
        [1.0, 2.0, -1.0],
        batch_size=2,
        collate_fn=partial(layer, double([0.3, 0.1])),
        num_workers=1,
        multiprocessing_context=context,
    )
    batches = iter(loader)
    close(next(batches)[0], double([[0.6, 0.4], [1.1, 0.9]]))
    with pytest.raises(SolveError, match="INFEASIBLE"):
        next(batches)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64], ids=["today", "format 1"])
def test_a_state_dict_survives_a_weighted_average(dtype):
    """Averaging code casts back to each entry's dtype, which rounds integers down."""
    layer = relu_layer()
    codes = layer.state_dict()["_extra_state"].to(dtype)
    for count in range(2, 12):
        mean = {"_extra_state": sum(codes * (1 / count) for _ in range(count)).to(dtype)}
        layer.load_state_dict(mean)
        if dtype.is_floating_point:
            with pytest.raises(RuntimeError, match="shapes"):
                budget_layer().load_state_dict(mean)
