"""How one kernel calls another.

Numba passes a tuple field by field, and a `Problem` has about a hundred fields. Here a large tuple
goes by its address, and a field is loaded where it is used. Tuples never change, so that is safe.
As in Numba, a function takes places for its result and its exception, and returns a status.
"""

import functools
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils

_MOST_FIELDS = 4  # of a tuple that goes in registers


class Builder(ir.IRBuilder):
    """It takes a field from where the field is known to be, and not from the aggregate."""

    def load_fixed(self, address: Any) -> Any:
        """Load from memory that does not change while the value is in use."""
        value = self.load(address)
        value.address = address
        return value

    def extract_value(self, agg: Any, idx: Any, name: str = "") -> Any:
        if not isinstance(idx, int):
            return super().extract_value(agg, idx)
        while isinstance(agg, ir.InsertValue) and len(agg.indices) == 1:
            if agg.indices[0] == idx:
                return agg.value
            agg = agg.aggregate
        if hasattr(agg, "address"):
            return self.load_fixed(cgutils.gep_inbounds(self, agg.address, 0, idx))
        return super().extract_value(agg, idx)

    def insert_value(self, agg: Any, value: Any, idx: Any, name: str = "") -> Any:
        return super().insert_value(agg, value, idx)  # a name would have to be made unique


def declare(context: Any, module: ir.Module, kernel: Any) -> ir.Function:
    """The function that one of Numba's descriptors stands for."""
    if (function := module.globals.get(kernel.mangled_name)) is not None:
        return function
    kinds = [
        context.get_value_type(kernel.restype).as_pointer(),
        callconv.excinfo_ptr_t.as_pointer(),
    ]
    sizes = {}
    for argument in kernel.argtypes:
        if size := _size_in_memory(context.data_model_manager[argument], context.target_data):
            sizes[len(kinds)] = size
            kinds.append(context.get_value_type(argument).as_pointer())
        else:
            kinds += context.get_arg_packer((argument,)).argument_types
    function = ir.Function(module, ir.FunctionType(callconv.errcode_t, kinds), kernel.mangled_name)
    for i, size in sizes.items():  # so that LLVM may move the loads out of loops
        function.args[i].add_attribute("noalias")
        function.args[i].attributes.dereferenceable = size
        function.args[i].attributes.align = 8
    return function


def receive(context: Any, builder: Builder, kinds: Sequence[types.Type]) -> list:
    """The values of the arguments, inside a kernel."""
    given, values = iter(builder.function.args[2:]), []
    for kind in kinds:
        if _size_in_memory(context.data_model_manager[kind], context.target_data):
            values.append(builder.load_fixed(next(given)))
        else:
            packer = context.get_arg_packer((kind,))
            values += packer.from_arguments(builder, [next(given) for _ in packer.argument_types])
    return values


def give_back(builder: Builder, value: Any) -> None:
    builder.store(value, builder.function.args[0])
    builder.ret(callconv.RETCODE_OK)


def call(context: Any, builder: Builder, kernel: Any, values: Sequence) -> Any:
    """Call a kernel. If it raises, its caller returns the same status."""
    result = _reserve(builder, context.get_value_type(kernel.restype))
    arguments = [result, builder.function.args[1]]
    for kind, value in zip(kernel.argtypes, values, strict=True):
        if not _size_in_memory(context.data_model_manager[kind], context.target_data):
            arguments += context.get_arg_packer((kind,)).as_arguments(builder, [value])
        elif hasattr(value, "address"):
            arguments.append(value.address)
        else:
            arguments.append(_reserve(builder, value.type))
            builder.store(value, arguments[-1])
    status = builder.call(declare(context, builder.module, kernel), arguments)
    with builder.if_then(cgutils.is_not_null(builder, status), likely=False):
        builder.ret(status)
    return builder.load_fixed(result)


def _reserve(builder: Builder, kind: ir.Type) -> Any:
    with builder.goto_entry_block():
        return builder.alloca(kind)


@functools.cache
def _size_in_memory(model: Any, target: Any) -> int:
    """The bytes of a type that goes by its address, and zero for any other."""
    if (
        not isinstance(model.fe_type, types.BaseTuple)
        or _fields(model.get_value_type()) <= _MOST_FIELDS
    ):
        return 0
    return model.get_value_type().get_abi_size(target)


def _fields(kind: ir.Type) -> int:
    return sum(map(_fields, kind.elements)) if isinstance(kind, ir.Aggregate) else 1
