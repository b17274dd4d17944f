"""A second try for samples whose right side is a small difference of rounded inputs.

The totals of two float32 softmaxes agree to 1e-7 of themselves, but not to 1e-7 of their
difference, which is all that the solver sees.
"""

import torch
from torch import Tensor

from optlayers._call.inputs import ROUNDING, Batch
from optlayers._canon import Program
from optlayers._conic.constants import INFEASIBLE, STATUS, UNCONVERGED
from optlayers._conic.standard_form import ConeData, Result
from optlayers._engines.backend import Backend
from optlayers._support.batches import norm_inf
from optlayers._support.torch_internals import as_list

_STEP = 2.0**-20  # a relative change of an input
_MOST_ROUNDING = max(ROUNDING.values())


@torch.no_grad()
def retry(
    program: Program,
    backend: Backend,
    batch: Batch,
    values: list[Tensor],
    data: ConeData,
    result: Result,
) -> Result:
    """Solve the failed samples again, with the rounding that their b really has."""
    status = result.info[:, STATUS]
    failed = (status == INFEASIBLE) | (status == UNCONVERGED)
    if not failed.any():
        return result
    growth = (_terms(program, batch, values) / norm_inf(data.b))[:, 0].nan_to_num(0, 0)
    growth = 2 ** growth.log2().floor()  # so that few solves serve the whole batch
    for factor in as_list(growth.expand(len(failed))[failed & (growth > 2)].unique()):
        chosen, rounding = failed & (growth == factor), min(factor * batch.rounding, _MOST_ROUNDING)
        again, _ = backend.solve(data.take(chosen), None, (int(chosen.sum()),), rounding)
        result = result.update(chosen, again)
    return result


def _terms(program: Program, batch: Batch, values: list[Tensor]) -> Tensor:
    """The largest entry of b, were there no cancellation between the rounded inputs."""
    b = program.cone_data(values).b
    terms = torch.zeros_like(b)
    for i, given in enumerate(batch.tensors):
        if given.dtype in ROUNDING:
            moved = [*values[:i], values[i] * (1 + _STEP), *values[i + 1 :]]
            terms = terms + (program.cone_data(moved).b - b).abs() / _STEP
    return norm_inf(terms)
