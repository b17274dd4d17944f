"""SciPy's BLAS and LAPACK, for kernels with one lane, whose spans are plain arrays.

A routine takes Fortran's arguments as one tuple. Fortran stores by columns, so it sees each of our
matrices transposed.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

from optlayers._engines.kernels.simd.compiler import kernel_if
from optlayers._engines.kernels.simd.spans import SpanType

PLAIN, TRANSPOSED, UPPER, LOWER, VECTORS = (np.uint8(ord(letter)) for letter in "NTULV")

one_lane_kernel = kernel_if(lambda span: span.dtype.width == 1)


@intrinsic
def has_blas(_: Any, span: Any) -> Any:
    """Whether a span has one lane and lies on a CPU. `cuda/ptx.py` overrides the latter."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        if span.dtype.width > 1:
            return cgutils.false_bit
        kind = ir.FunctionType(cgutils.bool_t, [])
        function = cgutils.get_or_insert_function(builder.module, kind, "is_on_cpu")
        if function.is_declaration:
            function.linkage = "weak"
            ir.IRBuilder(function.append_basic_block()).ret(cgutils.true_bit)
        return builder.call(function, [])

    return types.boolean(span), emit


def _by_reference(context: Any, builder: Any, kind: types.Type, value: Any) -> Any:
    if isinstance(kind, SpanType):
        address = builder.extract_value(value, 0)
    else:
        if isinstance(kind, types.Integer) and kind != types.uint8:
            value = context.cast(builder, value, kind, types.int32)
        address = cgutils.alloca_once_value(builder, value)
    return builder.bitcast(address, cgutils.voidptr_t)


def _routine(library: str, name: str) -> Any:
    # Compiled code holds the name and not the address, so that another process can load it.
    symbol = f"optlayers_{name}"
    llvm.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        values = zip(signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True)
        pointers = [_by_reference(context, builder, *pair) for pair in values]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), pointers)
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.none(arguments), emit))


gemv, gemm, syrk = _routine("blas", "dgemv"), _routine("blas", "dgemm"), _routine("blas", "dsyrk")
syevd = _routine("lapack", "dsyevd")


class _Pools(NamedTuple):
    libraries: list[Any]
    lock: threading.Lock
    users: list[list[int]]  # for each running call, the limits from before the first of them


@functools.cache
def _pools() -> _Pools:
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return _Pools(libraries, threading.Lock(), [])


@contextlib.contextmanager
def limited_to(threads: int) -> Iterator[None]:
    """Limit the BLAS's threads. That holds for the whole process, so the last call restores it."""
    libraries, lock, users = _pools()
    with lock:
        users.append(users[0] if users else [library.num_threads for library in libraries])
        for library, before in zip(libraries, users[0], strict=True):
            library.set_num_threads(min(threads, before))
    try:
        yield
    finally:
        with lock:
            limits = users.pop()
            for library, before in zip(libraries, limits, strict=True):
                if not users:
                    library.set_num_threads(before)
