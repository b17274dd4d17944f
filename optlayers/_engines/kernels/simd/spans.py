"""Spans, which are a kernel's arrays, and the arena that lends them.

A span is an address and a length. It has no strides, negative indices or reference count, so
`y[i] += a[k] * x[j]` compiles to the three instructions that it should be. Set NUMBA_BOUNDSCHECK=1,
with a fresh OPTLAYERS_CACHE_DIR, to have every index checked.
"""

import operator
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from optlayers._engines.kernels.simd.compiler import define, kernel
from optlayers._engines.kernels.simd.lanes import WIDTH, LanesType

Span: TypeAlias = Any  # of lanes
Indices: TypeAlias = Any  # of integers; a NumPy array until it has been through `spans`
Numbers: TypeAlias = Any  # of floats; likewise


class SpanType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Span({dtype})")


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: SpanType) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("size", types.intp)]
        super().__init__(manager, kind, members)


def _pack(context: Any, builder: Any, kind: SpanType, data: Any, size: Any) -> Any:
    span = context.get_value_type(kind)(None)
    span = builder.insert_value(span, builder.bitcast(data, span.type.elements[0]), 0)
    return builder.insert_value(span, size, 1)


def _address(context: Any, builder: Any, span: Any, index: Any) -> Any:
    if numba.config.BOUNDSCHECK:
        outside = builder.icmp_unsigned(">=", index, builder.extract_value(span, 1))
        with builder.if_then(outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("outside a span",))
    return builder.gep(builder.extract_value(span, 0), [index], inbounds=True)


def _alignment(span: SpanType) -> int | None:
    """Lanes may lie wherever a float can, since `as_vectors` finds them in any span."""
    return 8 if isinstance(span.dtype, LanesType) else None


def _type_item(span: types.Type, index: types.Type) -> Any:
    if not isinstance(span, SpanType):
        return None
    return span(span, index) if isinstance(index, types.SliceType) else span.dtype(span, types.intp)


def _type_assignment(span: types.Type, index: types.Type, value: types.Type) -> Any:
    return types.none(span, types.intp, span.dtype) if isinstance(span, SpanType) else None


define(operator.getitem, _type_item)
define(operator.setitem, _type_assignment)
define(len, lambda span: types.intp(span) if isinstance(span, SpanType) else None)
lower_builtin(len, SpanType)(lambda _, builder, __, args: builder.extract_value(args[0], 1))


@lower_builtin(operator.getitem, SpanType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, args: list) -> Any:
    return builder.load(_address(context, builder, *args), align=_alignment(signature.args[0]))


@lower_builtin(operator.setitem, SpanType, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: list) -> Any:
    builder.store(args[2], _address(context, builder, *args[:2]), _alignment(signature.args[0]))
    return context.get_dummy_value()


@lower_builtin(operator.getitem, SpanType, types.SliceType)
def _slice(context: Any, builder: Any, signature: Any, args: list) -> Any:
    start, stop = (builder.extract_value(args[1], member) for member in range(2))
    data, size = (builder.extract_value(args[0], member) for member in range(2))
    stop = builder.select(builder.icmp_signed("<", stop, size), stop, size)
    data, size = builder.gep(data, [start]), builder.sub(stop, start)
    return _pack(context, builder, signature.return_type, data, size)


def _spanned(kind: types.Type) -> types.Type:
    if isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C":
        return SpanType(kind.dtype)
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_spanned(part) for part in kind], kind.instance_class)
    return kind


def _convert(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    if isinstance(target, SpanType):
        array = context.make_array(source)(context, builder, value)
        return _pack(context, builder, target, array.data, builder.extract_value(array.shape, 0))
    if isinstance(target, types.BaseNamedTuple):
        parts = zip(source, target, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, target, [_convert(context, builder, *p) for p in parts])
    return value


@intrinsic
def spans(_: Any, arrays: Any) -> Any:
    """A one-dimensional array, or a named tuple, with each such array turned into a span."""
    target = _spanned(arrays)
    return target(arrays), lambda ctx, ir, _, args: _convert(ctx, ir, arrays, target, args[0])


@intrinsic
def as_lanes(_: Any, buffer: np.ndarray) -> Span:
    """The rows of a `new_buffer` as a span of lanes."""
    target = SpanType(LanesType(2 ** (buffer.ndim - 1)))
    return target(buffer), lambda ctx, ir, _, args: _convert(ctx, ir, buffer, target, args[0])


@intrinsic
def _flat(_: Any, table: Any) -> Numbers:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        array = context.make_array(table)(context, builder, args[0])
        return _pack(context, builder, signature.return_type, array.data, array.nitems)

    return (SpanType(types.float64)(table), emit) if table.layout == "C" else None


def _reinterpret(span: SpanType, dtype: types.Type) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        data, size = (builder.extract_value(args[0], member) for member in range(2))
        size = builder.mul(size, size.type(span.dtype.width))
        return _pack(context, builder, signature.return_type, data, size)

    return SpanType(dtype)(span), emit


@intrinsic
def numbers(_: Any, span: Span) -> Numbers:
    """The memory of a span of lanes, as plain floats."""
    return _reinterpret(span, types.float64)


@intrinsic
def integers(_: Any, span: Span) -> Indices:
    """The memory of a span of lanes, as plain integers."""
    return _reinterpret(span, types.int64)


@intrinsic
def as_vectors(_: Any, span: Span) -> Span:
    """A span of one lane, with each whole run of WIDTH values as one vector."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        data, size = (builder.extract_value(args[0], member) for member in range(2))
        count = builder.sdiv(size, size.type(WIDTH))
        return _pack(context, builder, signature.return_type, data, count)

    return SpanType(LanesType(WIDTH))(span), emit


@intrinsic
def width_of(_: Any, span: Span) -> Any:
    return types.intp(span), lambda context, *_: context.get_constant(types.intp, span.dtype.width)


def new_buffer(rows: int, width: int) -> np.ndarray:
    """Uninitialized memory for `as_lanes`, aligned to cache lines.

    A row has the shape (2, 2, ...), so that Numba sees the width in the array's type.
    """
    if width == 1:
        return np.empty(rows)
    raw = np.empty((rows + 1) * width)
    skip = -(raw.ctypes.data // 8) % width
    return raw[skip : skip + rows * width].reshape(rows, *[2] * (width.bit_length() - 1))


class Arena(NamedTuple):
    """Lends memory like a stack: to give spans back, set `used[0]` to what it was before."""

    memory: Span
    used: Indices


@kernel
def take(arena: Arena, size: int) -> Span:
    """A span with whatever its memory last held."""
    start = arena.used[0]
    if start + size > len(arena.memory):
        raise MemoryError("a kernel of optlayers needs more workspace than it reserved")
    arena.used[0] = start + size
    return arena.memory[start : start + size]


@kernel
def gather(target: Span, table: np.ndarray, samples: Indices) -> None:
    """Put the samples' rows of a table into the lanes. A table of one row is shared."""
    width, flat = width_of(target), numbers(target)
    step = 0 if len(table) == 1 else table.shape[1]
    source = _flat(table)
    for i in range(len(target)):
        for lane in range(width):
            flat[i * width + lane] = source[samples[lane] * step + i]


@kernel
def scatter(source: Span, table: np.ndarray, samples: Indices) -> None:
    """Put the lanes into the samples' rows of a table."""
    width, flat = width_of(source), numbers(source)
    target = _flat(table)
    for i in range(len(source)):
        for lane in range(width):
            target[samples[lane] * len(source) + i] = flat[i * width + lane]
