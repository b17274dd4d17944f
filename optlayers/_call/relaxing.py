"""`on_failure="relax"`: which samples of a call are relaxed, and what the caller is told."""

import torch
from torch import Tensor

from optlayers._autograd.relaxation import Relaxation, Relaxed
from optlayers._call.inputs import Batch
from optlayers._call.policy import auxiliary_settings
from optlayers._canon import Program
from optlayers._conic.constants import INFEASIBLE, STATUS, UNCONVERGED
from optlayers._engines.backend import Backend
from optlayers._support.batches import norm_2
from optlayers.errors import SolveWarning, name_samples, warn


class Relaxer:
    """Only the constraints that the problem lists move: not attributes, nor atoms' domains."""

    def __init__(self, program: Program, backend: Backend) -> None:
        rows, self._maps = program.shifts()
        self.solve = Relaxation(program.pattern, rows, auxiliary_settings(backend)).solve

    @staticmethod
    def candidates(info: Tensor, failed: Tensor) -> Tensor:
        """A sample that is only just infeasible has no certificate, and ends `UNCONVERGED`."""
        return failed & ((info[:, STATUS] == INFEASIBLE) | (info[:, STATUS] == UNCONVERGED))

    @staticmethod
    def report(batch: Batch, relaxed: Relaxed) -> None:
        chosen = relaxed.solved
        message = (
            f"{int(chosen.sum())} of {batch.size} samples could not be solved as they stand, and "
            f"were relaxed: the infeasible constraints of {name_samples(chosen, batch.shape)} "
            f"were shifted by up to {norm_2(relaxed.shift.detach()[chosen]).max():.3g}. "
            "layer.solve gives the shifts."
        )
        warn(SolveWarning, message, chosen)

    def shifts(self, batch: Batch, relaxed: Relaxed | None, y: Tensor) -> tuple[Tensor, ...]:
        """Each constraint's shift, as an output."""
        if relaxed is None:  # zeros that a loss can still be taken of
            shift = y.where(y.new_zeros((), dtype=torch.bool), 0)
        else:
            shift = relaxed.shift * relaxed.solved[:, None]
        flat = (read({1: shift}, y.device).expand(batch.size, *read.shape) for read in self._maps)
        return tuple(map(batch.output, flat))
