"""Run by pytest, and by torchrun as the program of each rank."""

import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.distributed as dist

from optlayers.distributed import consensus_nnls


def instance(seed, m=60, n=24, decades=3, correlated=False):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    if correlated:
        A = np.exp(-((np.linspace(0, n, m)[:, None] - np.arange(n)) ** 2) / 8)
    b = A @ np.maximum(rng.standard_normal(n), 0) + 0.1 * rng.standard_normal(m)
    A *= 10 ** rng.uniform(-decades, decades, n)
    return torch.tensor(A), torch.tensor(b), torch.tensor(scipy.optimize.nnls(A, b)[0])


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("blocks", [(), (4,), (12,)])
def test_matches_scipy_alone(blocks, correlated):
    A, b, expected = instance(0, correlated=correlated)
    x = consensus_nnls(A.view(*blocks, -1, 24), b.view(*blocks, -1))
    torch.testing.assert_close(x, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_b_do_not_matter(unit):
    A, b, expected = instance(1)
    torch.testing.assert_close(consensus_nnls(A, unit * b) / unit, expected, atol=1e-6, rtol=0)


def test_wide_matrix_with_repeated_and_empty_columns():
    A, b, _ = instance(2, m=12, decades=0)
    A[:, 1], A[:, 2] = A[:, 0], 0
    x = consensus_nnls(A, b)
    assert x.min() >= 0
    assert (A @ x - b).norm() == pytest.approx(scipy.optimize.nnls(A, b)[1], abs=1e-9)


def test_zero_solution_and_dtypes():
    x = consensus_nnls(torch.eye(3, dtype=torch.int64), -torch.ones(3, dtype=torch.int64))
    assert x.dtype == torch.get_default_dtype()
    assert x.tolist() == [0, 0, 0]
    assert consensus_nnls(torch.eye(2), torch.ones(2)).dtype == torch.float32


def test_bad_input_and_an_unmet_tolerance_raise():
    A, b, _ = instance(3)
    with pytest.raises(ValueError, match=r"got \(60, 24\) and \(59,\)"):
        consensus_nnls(A, b[1:])
    with pytest.raises(ValueError, match="finite"):
        consensus_nnls(A, b / 0)
    with pytest.raises(RuntimeError, match="after 3 steps"):
        consensus_nnls(A, b, max_iterations=3)


def test_two_ranks_under_torchrun(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, __file__, str(tmp_path)]
    subprocess.run(command, check=True, timeout=300)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first.equal(second)
    torch.testing.assert_close(first, instance(4)[2].expand(3, -1), atol=1e-6, rtol=0)


def run_rank(out):
    loopback = socket.if_indextoname(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", loopback)
        dist.init_process_group("gloo")
    rank = dist.get_rank()
    A, b, _ = instance(4)
    with pytest.raises(ValueError, match="finite" if rank else "another rank"):
        consensus_nnls(A, b / (1 - rank))
    with pytest.raises(ValueError, match="from 23 to 24"):
        consensus_nnls(A[:, rank:], b)
    shares = [
        [(A[:7], b[:7]), (A[7:], b[7:])],
        [(A[:0], b[:0]), (A, b)],
        [(A[:10], b[:10]), (A[10:].view(5, 10, -1), b[10:].view(5, 10))],
    ]
    torch.save(torch.stack([consensus_nnls(*share[rank]) for share in shares]), out / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    run_rank(Path(sys.argv[1]))
