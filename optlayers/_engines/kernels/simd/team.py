"""A team: the threads that share one group of samples.

On a CPU it is one thread with several samples in lanes, and all of this compiles to nothing. On a
GPU it is a block of threads with one sample. A kernel serves both if it splits its loops by `each`,
calls `meet` before a member reads what another wrote, and branches only on what all members know.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.lanes import Lanes, LanesType
from optlayers._engines.kernels.simd.spans import Span, SpanType, _pack

Team: TypeAlias = Any

BLOCK_THREADS = 64  # the size of a team on a GPU


class TeamType(types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(f"Team{size}")


register_model(TeamType)(models.OpaqueModel)


def _ask_device(builder: Any, name: str, result: ir.Type) -> Any:
    """Call one of the functions that `cuda/ptx.py` defines."""
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, []), name)
    return builder.call(function, [])


@intrinsic
def alone(_: Any) -> Team:
    return TeamType(1)(), lambda context, *_: context.get_dummy_value()


@intrinsic
def whole_block(_: Any) -> Team:
    return TeamType(BLOCK_THREADS)(), lambda context, *_: context.get_dummy_value()


@intrinsic
def members(_: Any, team: Team) -> Any:
    return types.intp(team), lambda *_: cgutils.intp_t(team.size)


@intrinsic
def rank(_: Any, team: Team) -> Any:
    """This member's number, from zero."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        if team.size == 1:
            return cgutils.intp_t(0)
        return _ask_device(builder, "device_thread", cgutils.intp_t)

    return types.intp(team), emit


@intrinsic
def block_index(_: Any) -> Any:
    return types.intp(), lambda _, ir, *__: _ask_device(ir, "device_block", cgutils.intp_t)


@intrinsic
def on_chip(_: Any, size: int) -> Span:
    """A block's fast memory, of the size that its launch asked for."""
    span = SpanType(LanesType(1))

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        address = _ask_device(builder, "device_memory", cgutils.voidptr_t)
        return _pack(context, builder, span, address, args[0])

    return span(types.intp), emit


@intrinsic
def meet(_: Any, team: Team) -> Any:
    """Wait for the whole team. What a member wrote before is visible to all afterwards."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        if team.size > 1:
            _ask_device(builder, "device_barrier", ir.VoidType())
        return context.get_dummy_value()

    return types.none(team), emit


@inline
def each(team: Team, count: int) -> range:
    """This member's share of range(count). It is the same in every loop of that length."""
    return range(rank(team), count, members(team))


@inline
def total(team: Team, value: Lanes, scratch: Span) -> Lanes:
    """The sum over the team, to the same bit for every member, so that all branch alike."""
    if members(team) == 1:
        return value
    scratch[rank(team)] = value
    meet(team)
    value = scratch[0]
    for member in range(1, members(team)):
        value += scratch[member]
    meet(team)
    return value


@kernel
def assign(team: Team, target: Span, source: Span) -> None:
    for i in each(team, len(target)):
        target[i] = source[i]
    meet(team)


@kernel
def clear(team: Team, target: Span) -> None:
    for i in each(team, len(target)):
        target[i] = 0.0
    meet(team)
