"""A number for each sample of a group, as one LLVM vector.

Kernels written with `Lanes` read like scalar code. Comparisons give a `Mask`, `where` takes the
place of a branch, and a plain number stands for the same value in every lane. Only the last four
operations here look across lanes, so one sample cannot spoil another.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from optlayers._engines.kernels.simd.compiler import define

WIDTH = 8  # one AVX-512 register and one cache line; LLVM splits it on narrower processors

Lanes: TypeAlias = Any
Mask: TypeAlias = Any

_SCALARS = (types.Float, types.Integer)


class LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, _SCALARS) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, _SCALARS) else None


class MaskType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Mask{width}")


def _shaped(element: ir.Type, width: int) -> ir.Type:
    # LLVM's x86 backend can abort on vectors of one bit, so one lane is a plain scalar.
    return element if width == 1 else ir.VectorType(element, width)


def _bits(value: Any) -> ir.Type:
    return _shaped(ir.IntType(64), getattr(value.type, "count", 1))


@register_model(LanesType)
@register_model(MaskType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType | MaskType) -> None:
        element = ir.DoubleType() if isinstance(kind, LanesType) else ir.IntType(1)
        super().__init__(manager, kind, _shaped(element, kind.width))


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _splat(context: Any, builder: Any, source: types.Type, target: LanesType, value: Any) -> Any:
    number = context.cast(builder, value, source, types.float64)
    if target.width == 1:
        return number
    vector = context.get_value_type(target)(ir.Undefined)
    first = builder.insert_element(vector, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(cgutils.int32_t, target.width)(None))


def _lanes_among(*kinds: types.Type) -> LanesType | None:
    if not all(isinstance(kind, (LanesType, *_SCALARS)) for kind in kinds):
        return None
    return next((kind for kind in kinds if isinstance(kind, LanesType)), None)


def _operator(function: Any, arity: int, emit: Callable[..., Any], compares: bool = False) -> None:
    def signature_of(*kinds: types.Type) -> Any:
        if len(kinds) != arity or (lanes := _lanes_among(*kinds)) is None:
            return None
        return (MaskType(lanes.width) if compares else lanes)(*[lanes] * arity)

    define(function, signature_of)
    lower_builtin(function, *[LanesType] * arity)(lambda _, builder, __, args: emit(builder, *args))


def _mask_operator(function: Any, arity: int, instruction: str) -> None:
    define(function, lambda a, *rest: a(a, *rest) if isinstance(a, MaskType) else None)
    lower_builtin(function, *[MaskType] * arity)(
        lambda _, builder, __, args: getattr(builder, instruction)(*args)
    )


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds and nothing else: NaN and infinity keep their meaning.
    return lambda builder, *args: getattr(builder, instruction)(*args, flags=("contract",))


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        suffix = f"v{a.type.count}f64" if isinstance(a.type, ir.VectorType) else "f64"
        kind, symbol = ir.FunctionType(a.type, [a.type]), f"llvm.{name}.{suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [a])

    return emit


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _operator(getattr(operator, _name), 2, _arithmetic(_instruction))
    _operator(getattr(operator, "i" + _name), 2, _arithmetic(_instruction))
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(getattr(operator, _name), 2, _comparison(_relation), compares=True)
for _name, _instruction in {"and": "and_", "or": "or_"}.items():
    _mask_operator(getattr(operator, _name + "_"), 2, _instruction)
    _mask_operator(getattr(operator, "i" + _name), 2, _instruction)
_mask_operator(operator.invert, 1, "not_")
define(bool, lambda mask: types.boolean(mask) if mask == MaskType(1) else None)  # in one lane only
lower_builtin(bool, MaskType)(lambda _, __, ___, args: args[0])
_operator(operator.neg, 1, _arithmetic("fneg"))
_operator(abs, 1, _llvm("fabs"))


def _function(emit: Callable[..., Any], *kinds: types.Type) -> tuple[Any, Any]:
    lanes: Any = _lanes_among(*kinds)
    return lanes(*[lanes] * len(kinds)), lambda _, builder, __, args: emit(builder, *args)


@intrinsic
def sqrt(_: Any, a: Lanes) -> Lanes:
    return _function(_llvm("sqrt"), a)


@intrinsic
def nearest_integer(_: Any, a: Lanes) -> Lanes:
    return _function(_llvm("rint"), a)


@intrinsic
def maximum(_: Any, a: Lanes, b: Lanes) -> Lanes:
    """The larger of two values, and b if either is NaN."""
    return _function(lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), a, b), a, b)


@intrinsic
def minimum(_: Any, a: Lanes, b: Lanes) -> Lanes:
    """The smaller of two values, and b if either is NaN."""
    return _function(lambda ir, a, b: ir.select(ir.fcmp_ordered("<", a, b), a, b), a, b)


@intrinsic
def polynomial(_: Any, coefficients: tuple[float, ...], a: Lanes) -> Lanes:
    """Horner's rule, written out, with the highest power's coefficient first."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        numbers = cgutils.unpack_tuple(builder, args[0])
        total, *rest = (_splat(context, builder, types.float64, a, number) for number in numbers)
        for coefficient in rest:
            product = _arithmetic("fmul")(builder, total, args[1])
            total = _arithmetic("fadd")(builder, product, coefficient)
        return total

    return a(coefficients, a), emit


@intrinsic
def power_of_two(_: Any, k: Lanes) -> Lanes:
    """2^k, for whole numbers -1022 <= k <= 1023."""

    def emit(builder: Any, k: Any) -> Any:
        bits = _bits(k)
        biased = builder.bitcast(builder.fadd(k, k.type(2.0**52 + 1023)), bits)
        return builder.bitcast(builder.shl(biased, bits(52)), k.type)

    return _function(emit, k)


@intrinsic
def binary_exponent(_: Any, a: Lanes) -> Lanes:
    """floor(log2(a)), for a positive normal number."""

    def emit(builder: Any, a: Any) -> Any:
        bits = _bits(a)
        biased = builder.sitofp(builder.lshr(builder.bitcast(a, bits), bits(52)), a.type)
        return builder.fsub(biased, a.type(1023.0))

    return _function(emit, a)


@intrinsic
def where(_: Any, mask: Mask, a: Lanes, b: Lanes) -> Lanes:
    lanes = LanesType(mask.width)
    return lanes(mask, lanes, lanes), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def like(_: Any, model: Any, number: float) -> Lanes:
    """The number in as many lanes as `model` has, which is a `Lanes` or a span of them."""
    lanes = getattr(model, "dtype", model)
    return lanes(model, lanes), lambda _, __, ___, args: args[1]


@intrinsic
def any_lane(_: Any, mask: Mask) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


def _by_halves(combine: Callable[..., Any], a: Lanes) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        vector = args[0]
        while half := vector.type.count // 2:
            picks = (ir.VectorType(cgutils.int32_t, half)([*range(k, k + half)]) for k in (0, half))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, p) for p in picks))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return types.float64(a), emit


@intrinsic
def sum_of_lanes(_: Any, a: Lanes) -> Any:
    return _by_halves(ir.IRBuilder.fadd, a)


@intrinsic
def largest_lane(_: Any, a: Lanes) -> Any:
    return _by_halves(lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), a, b), a)


@intrinsic
def first_lane(_: Any, a: Lanes) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        return args[0] if a.width == 1 else builder.extract_element(args[0], cgutils.int32_t(0))

    return types.float64(a), emit
