"""How running kernels share out work, and learn that they should stop."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.spans import Indices

NEXT, STOP = range(2)  # the places in the counters that the threads of one call share
_WORK_BETWEEN_LOOKS = 10_000_000  # multiply-adds: a few hundredths of a second


class Interrupts(NamedTuple):
    shared: Indices
    work: Indices  # this thread's, since it last looked for a signal


@intrinsic
def claim(_: Any, counters: Indices, count: int) -> Any:
    """Advance counters[NEXT] atomically, and return where it stood."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        return builder.atomic_rmw("add", builder.extract_value(args[0], 0), args[1], "monotonic")

    return counters.dtype(counters, counters.dtype), emit


@intrinsic
def _run_signal_handlers(_: Any) -> Any:
    """Let Python handle a pending signal, and leave the kernel if the handler raises."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        python, kind = context.get_python_api(builder), ir.FunctionType(cgutils.int32_t, [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        state = python.gil_ensure()
        raised = builder.call(check, [])
        python.gil_release(state)
        with builder.if_then(cgutils.is_not_null(builder, raised), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), emit


@kernel
def should_stop(interrupts: Interrupts, work: int) -> bool:
    """Count some work done. Ctrl-C raises from here, without the cost of a return to Python."""
    interrupts.work[0] += work
    if interrupts.work[0] > _WORK_BETWEEN_LOOKS:
        interrupts.work[0] = 0
        _run_signal_handlers()
    return interrupts.shared[STOP] != 0
