"""The fused steps as a differentiable function of a scaled batch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from optlayers._engines.fused.runners import Runner
from optlayers._engines.kernels.unrolled.group import Call, Shared, Tables
from optlayers._engines.kernels.unrolled.launch import plan_room, plan_trail
from optlayers._support.torch_internals import is_legacy_batched, is_plain


class Job(NamedTuple):
    """What to run, and where.

    Attributes:
        shared: See `in_row_order`.
        reference: The same map in torch operations, for what the reverse sweep cannot do.
    """

    runner: Runner
    batch: int
    steps: int
    shared: Shared
    reference: Callable[[Tables], Tensor]


def in_row_order(runner: Runner, P: Tensor, A: Tensor) -> Shared:
    """The matrices that the batch shares, as the kernels read them fastest."""
    pairs = zip((P, A, A), runner.orders, strict=True)
    return Shared(
        *(M.detach()[0].index_select(0, at) if len(M) == 1 else runner.nothing for M, at in pairs)
    )


def take_steps(job: Job, tables: Tables) -> tuple[Tensor, Tensor]:
    """The last iterates, x and y side by side, and a column that is one for a sample with a flaw.

    Such a sample's data or iterate is not finite. It gets zeros, and a zero gradient.
    """
    _check_shapes(job, tables)
    if torch.is_grad_enabled() and any(table.requires_grad for table in tables):
        return _Steps.apply(job, *tables)
    return _go_forward(job, tables, keep_trail=False)[:2]


def _check_shapes(job: Job, tables: Tables) -> None:
    """Kernels check no index, so this is the last place where a wrong shape can be caught."""
    P, A = job.runner.sparsity[:2]
    n, m = len(P.starts) - 1, len(A.starts) - 1
    for table, size in zip(
        tables, (len(P.columns), len(A.columns), n + 1, n, m, n + m), strict=True
    ):
        fits = table.shape in ((job.batch, size), (1, size))
        if not (fits and table.dtype == torch.float64 and table.device == job.runner.device):
            raise ValueError(
                f"Expected float64 cone data of shape ({job.batch}, {size}) on "
                f"{job.runner.device}, not {table.dtype} {tuple(table.shape)} on {table.device}."
            )


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, *tables: Tensor) -> tuple[Tensor, Tensor]:
        last, flaws, trail = _go_forward(job, Tables(*tables), keep_trail=True)
        ctx.job = job
        ctx.save_for_backward(*tables, flaws, trail)
        ctx.mark_non_differentiable(flaws)
        return last, flaws

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (*tables, flaws, trail), wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        job, seed = ctx.job, cotangents[0]
        if needs_torch([seed]):
            return None, *go_back_in_torch(
                lambda *given: [job.reference(Tables(*given))], tables, [seed], wanted
            )
        gradients = new_gradients(job.runner, job.batch, tables, wanted)
        _run(job, tables, seed.contiguous(), flaws, trail, gradients)
        return None, *sum_shared(gradients, tables, wanted)


def new_gradients(
    runner: Runner, batch: int, tables: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor]:
    """Room for each sample's gradient of the tables that want one."""
    pairs = zip(tables, wanted, strict=True)
    return [t.new_empty(batch, t.shape[1]) if needed else runner.nothing for t, needed in pairs]


def sum_shared(
    gradients: Sequence[Tensor], tables: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor | None]:
    """A shared table's gradient is summed here and not by atomics, so that runs repeat exactly."""
    triples = zip(gradients, tables, wanted, strict=True)
    return [g.sum_to_size(t.shape) if needed else None for g, t, needed in triples]


def _go_forward(job: Job, tables: Tables, keep_trail: bool) -> tuple[Tensor, Tensor, Tensor]:
    size, width, new = tables.start.shape[1], job.runner.width, job.runner.nothing.new_empty
    lanes = -(-job.batch // width) * width
    last, flaws = new(job.batch, size), new(job.batch, 1)
    trail = new(lanes * plan_trail(size, job.steps)[1] * keep_trail)
    _run(job, tables, last, flaws, trail, None)
    return last, flaws, trail


def _run(
    job: Job,
    tables: Sequence[Tensor],
    end: Tensor,
    flaws: Tensor,
    trail: Tensor,
    gradients: Sequence[Tensor] | None,
) -> None:
    """Go back if there are gradients to write, and else forward."""
    runner, (stride, trail_size) = job.runner, plan_trail(end.shape[1], job.steps)
    own = len(tables[0]) > 1, len(tables[1]) > 1
    wanted = None if gradients is None else (len(gradients[0]) > 0, len(gradients[1]) > 0)
    call = Call(
        runner.sparsity,
        job.shared,
        Tables(*(table.contiguous() for table in tables)),
        Tables(*(gradients or [runner.nothing] * len(tables))),
        end,
        flaws,
        plan_room(runner.sparsity, runner.members, own, wanted, stride),
        job.batch,
        job.steps,
        stride,
        trail_size if len(trail) else 0,
        backwards=int(gradients is not None),
    )
    runner(call, trail)


def needs_torch(seeds: Sequence[Tensor]) -> bool:
    """Whether a backward pass is itself differentiated, or mapped over many cotangents."""
    return torch.is_grad_enabled() or any(map(is_legacy_batched, seeds)) or not is_plain()


def go_back_in_torch(
    reference: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    seeds: Sequence[Tensor],
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """Autograd's gradients through the torch operations that a kernel stands for."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Under new names, since one input may have been computed from another.
        aliases = [tensor.view_as(tensor) for tensor in inputs]
        asked = [alias for alias, needed in zip(aliases, wanted, strict=True) if needed]
        pairs = zip(reference(*aliases), seeds, strict=True)
        outputs, seeds = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    found = iter(torch.autograd.grad(outputs, asked, seeds, create_graph=again, allow_unused=True))
    return [next(found) if needed else None for needed in wanted]
