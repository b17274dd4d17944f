"""The GPU's entry points for a fixed number of steps. A block of threads takes one sample."""

import functools
import logging
from typing import NamedTuple

import numpy as np
from numba import typeof

from optlayers._engines.cuda import ptx
from optlayers._engines.kernels.cones.product import lay_out
from optlayers._engines.kernels.simd.cache import Cache
from optlayers._engines.kernels.simd.compiler import inline
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.lanes import LanesType
from optlayers._engines.kernels.simd.spans import Span, SpanType, _spanned
from optlayers._engines.kernels.simd.team import block_index, on_chip, whole_block
from optlayers._engines.kernels.unrolled import group
from optlayers._engines.kernels.unrolled.group import Call, Common, Room, Shared, Sparsity, Tables
from optlayers._engines.kernels.unrolled.panels import by_panels


class Variant(NamedTuple):
    """One kernel. Without the curved cones it needs far fewer registers."""

    backwards: bool
    curved: bool

    @property
    def name(self) -> str:
        direction = "backward" if self.backwards else "forward"
        return f"steps_{direction}_{'all_cones' if self.curved else 'linear_cones'}"


VARIANTS = [Variant(backwards, curved) for curved in (False, True) for backwards in (False, True)]


@inline
def _own(workspace: Span, size: int) -> Span:
    """This block's part of the workspace, or on-chip memory if that is empty."""
    return workspace[block_index() * size :][:size] if len(workspace) else on_chip(size)


def _forward(call: Call, trail: Span, workspace: Span, size: int, unused: Interrupts) -> None:
    group.forward(whole_block(), call, block_index(), _own(workspace, size), trail, unused)


def _backward(call: Call, trail: Span, workspace: Span, size: int, unused: Interrupts) -> None:
    group.backward(whole_block(), call, block_index(), _own(workspace, size), trail, unused)


_CACHE = Cache(_forward)


@functools.cache
def assembly(variant: Variant) -> str:
    """A kernel's PTX, which is kept on disk."""
    key = _CACHE.key(variant, ptx.CHIP)
    if (code := _CACHE.read(key)) is None:
        logging.getLogger("optlayers").warning("optlayers is compiling %s for GPUs.", variant.name)
        function = _backward if variant.backwards else _forward
        code = ptx.emit(function, _argument_types(variant.curved)).encode()
        _CACHE.write(key, code)
    return code.decode()


def _argument_types(curved: bool) -> tuple:
    """Those of an empty call, since they do not depend on the problem."""
    numbers, integers = np.empty(0), np.empty(0, np.intp)
    rows, common = by_panels(integers, integers, 0)
    cones = lay_out(0, 0, [("exponential", 0, 3)] * curved)
    tables = Tables(*[numbers] * len(Tables._fields))
    call = Call(
        Sparsity(rows, rows, rows, Common(common, common, common), 0, 0, cones),
        Shared(numbers, numbers, numbers),
        tables,
        tables,
        numbers,
        numbers,
        Room(*[0] * len(Room._fields)),
        *[0] * 5,
    )
    span, interrupts = SpanType(LanesType(1)), Interrupts(integers, integers)
    return _spanned(typeof(call)), span, span, typeof(0), _spanned(typeof(interrupts))
