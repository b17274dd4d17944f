"""What cannot fit is refused before it is tried."""

import sys

import cvxpy as cp
import psutil
import pytest
import torch

from optlayers import ConvexLayer
from optlayers._support import memory
from tests.support.layers import budget_layer, close, randn, relu_layer

CPU = torch.device("cpu")


@pytest.fixture
def cap():
    """Lets the process grow by half a gigabyte."""
    if sys.platform != "linux":
        pytest.skip("needs Linux's limits")
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    yield lambda: process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**29, before[1]))
    process.rlimit(psutil.RLIMIT_AS, before)


def test_a_batch_over_the_cap_is_refused_and_the_layer_goes_on(cap):
    layer, p = relu_layer(), randn(2, 3)
    layer(p)
    cap()
    with pytest.raises(MemoryError, match=r"5,000,000 needs about \d.\d GB .* smaller batch"):
        layer(torch.ones(3).expand(5_000_000, 3))
    close(layer(p)[0], p.relu())


@pytest.mark.parametrize("mapped", [False, True])
def test_a_batch_that_broadcasts_to_something_huge_is_refused(cap, mapped):
    layer = budget_layer()
    p, totals = torch.ones(2).expand(10**6, 1, 2), torch.ones(()).expand(10**6)
    cap()
    with pytest.raises(MemoryError, match="batch of 1,000,000,000,000"):
        (torch.vmap(layer, (0, None)) if mapped else layer)(p, totals)


def test_a_matrix_counts_once_if_it_is_shared(monkeypatch):
    x, scale, b = cp.Variable(60), cp.Parameter(), cp.Parameter(60)
    A = randn(60, 60).numpy() / 30 + torch.eye(60).numpy()
    layer = ConvexLayer(cp.Problem(cp.Minimize(0), [scale * (A @ x) == b]), [scale, b], [x])
    monkeypatch.setattr(memory, "NEGLIGIBLE", 0)
    monkeypatch.setattr(layer._pipeline, "_small_batch", 0)
    monkeypatch.setattr(memory, "available", lambda device: 4 * 10**6)
    targets = randn(64, 60)
    close(layer(1.0, targets)[0] @ torch.tensor(A).T, targets, 1e-5)
    with pytest.raises(MemoryError, match="no batch axis to what all samples share"):
        layer(torch.ones(64), targets)


def test_a_problem_that_could_not_be_compiled_is_refused(cap):
    x, total = cp.Variable(10**9), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == total])
    cap()
    with pytest.raises(MemoryError, match="1,000,000,001 entries"):
        ConvexLayer(problem, [total], [x])


def test_a_parameter_that_could_not_be_compiled_is_refused(cap):
    x, A = cp.Variable(10**5), cp.Parameter((10**5, 10**5), name="A")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x >= 1])
    cap()
    with pytest.raises(MemoryError, match=r"'A', of 10,000,000,000 entries.*sparsity="):
        ConvexLayer(problem, [A], [x])


@pytest.mark.parametrize(
    ("membership", "root", "names"),
    [
        ("0::/jobs/mine", "", "memory.max memory.current inactive_file"),
        (
            "5:cpu:/\n4:memory:/jobs/mine",
            "memory",
            "memory.limit_in_bytes memory.usage_in_bytes total_inactive_file",
        ),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, membership, root, names):
    limit, usage, cache = names.split()
    for group, allowed in (("jobs", "9000"), ("jobs/mine", "max")):
        folder = tmp_path / root / group
        folder.mkdir(parents=True)
        (folder / limit).write_text(f"{allowed}\n")
        (folder / usage).write_text("5000\n")
        (folder / "memory.stat").write_text(f"anon 1\n{cache} 300\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available(CPU) == 4300


def test_all_clean_page_cache_of_a_control_group_counts_as_free(tmp_path, monkeypatch):
    """A data set that was read twice is on the active list, which the kernel also reclaims."""
    (tmp_path / "cgroup").write_text("0::/\n")
    (tmp_path / "memory.max").write_text("8000")
    (tmp_path / "memory.current").write_text("8000")
    counts = "anon 1000\nactive_file 6000\ninactive_file 1000\nfile_dirty 200\nfile_writeback 50\n"
    (tmp_path / "memory.stat").write_text(counts)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available(CPU) == 6750
