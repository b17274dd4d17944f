"""Layers to measure, fresh batches for them, and a clock."""

import time
from collections.abc import Callable

import numpy as np
import torch

from benchmarks.workloads import Workload
from optlayers import ConvexLayer

Layer = Callable[..., tuple[torch.Tensor, ...]]

# CVXPYLayers on its default solver, and on Moreau with its own choice of method and its IPM.
CONE_PEERS = ("diffcp", "moreau", "moreau-ipm")
QP_PEERS = ("qpth", "proxsuite")
PEERS = CONE_PEERS + QP_PEERS
_LARGE_QP = 100  # variables, from which diffcp takes minutes, far behind the peers for QPs


def peers_for(work: Workload) -> tuple[str, ...]:
    if work.as_qp is None:
        return CONE_PEERS
    return PEERS[1:] if work.variable.size >= _LARGE_QP else PEERS


def _qp_peer(name: str, work: Workload) -> Layer:
    as_qp = work.as_qp
    if as_qp is None:
        raise ValueError(f"{name} solves only QPs.")
    if name == "qpth":
        from qpth.qp import QPFunction

        return lambda *inputs: (QPFunction(verbose=-1)(*as_qp(*inputs)),)
    from proxsuite.torch.qplayer import QPFunction as ProxQP

    def layer(*inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        Q, p, G, h, A, b = as_qp(*inputs)
        A = A if A.numel() else A.reshape(0, Q.shape[-1])
        return ProxQP()(Q, p, A, b, G, torch.full_like(h, -1e20), h)[:1]

    return layer


def make_layer(name: str, work: Workload) -> Layer:
    """A peer, or a backend of ours."""
    arguments = work.problem, work.parameters, [work.variable]
    if name not in PEERS:
        return ConvexLayer(*arguments, backend=name)
    if name in QP_PEERS:
        return _qp_peer(name, work)
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.torch import CvxpyLayer

    if name == "diffcp":
        return CvxpyLayer(*arguments)
    # CVXPY 1.9.4 moves some cones to a list that CVXPYLayers 1.2 never reads, which drops those
    # constraints. Keep them in the ordinary list, so that the peer is right.
    MOREAU.DIR_CONE_KINDS = frozenset()
    method = "ipm" if name == "moreau-ipm" else "auto"
    return CvxpyLayer(*arguments, solver="MOREAU", solver_args={"solver": method})


def batch_size(work: Workload) -> int:
    return next(
        len(v) for p, v in zip(work.parameters, work.values, strict=True) if v.ndim > p.ndim
    )


def size(work: Workload) -> tuple[int, int]:
    """The variables and the constraints, as the problem is written."""
    problem = work.problem
    return sum(v.size for v in problem.variables()), sum(c.size for c in problem.constraints)


def pick(work: Workload, values: list[np.ndarray], index: int | np.ndarray) -> list[np.ndarray]:
    return [
        v[index] if v.ndim > p.ndim else v for p, v in zip(work.parameters, values, strict=True)
    ]


def fresh_inputs(work: Workload, rng: np.random.Generator) -> list[torch.Tensor]:
    """The batch shuffled and moved by 2%, so that no answer can be reused."""
    values = pick(work, work.values, rng.permutation(batch_size(work)))
    moved = (v * (1 + 0.02 * rng.standard_normal(v.shape)) for v in values)
    return [torch.tensor(v, requires_grad=True) for v in moved]


def train_step(layer: Layer, inputs: list[torch.Tensor]) -> None:
    layer(*inputs)[0].square().sum().backward()


def median_seconds(layer: Layer, work: Workload, budget: float = 1.0) -> float:
    """Of a forward and backward pass, after one that is not counted."""
    rng = np.random.default_rng(0)
    times: list[float] = []
    while len(times) < 4 or (sum(times[1:]) < budget and len(times) < 200):
        inputs = fresh_inputs(work, rng)
        start = time.perf_counter()
        train_step(layer, inputs)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))
