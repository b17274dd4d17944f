"""From Numba's typed IR to LLVM's, in few instructions.

Numba keeps most values in memory, and spends about a hundred instructions on a loop. LLVM removes
all that, but only after Python has made and printed it, which takes far longer. Anything not
handled here is Numba's.
"""

import operator
import sys
from collections import Counter
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import analysis, cgutils, lowering
from numba.core import ir as numba_ir

from optlayers._engines.kernels.simd import convention

_RANGE, _ITERATOR = types.range_state64_type, types.range_iter64_type
_WITHOUT_EFFECT = (ir.InsertValue, ir.ExtractValue, ir.LoadInstr, ir.GEPInstr)


class Lower(lowering.Lower):
    """A function that is called from outside keeps Numba's convention, and a kernel has ours."""

    def init(self) -> None:
        super().init()
        self._operators: dict[tuple, Any] = {}

    def _find_singly_assigned_variable(self) -> None:
        """These variables need no memory. Numba finds only those that stay within one block."""
        blocks = self.blocks
        counts = Counter(
            a.target.name for b in blocks.values() for a in b.find_insts(numba_ir.Assign)
        )
        uses, definitions = analysis.compute_use_defs(blocks)
        homes = {v: at for at, names in definitions.items() for v in names if counts[v] == 1}
        dominators = analysis.compute_cfg_from_blocks(blocks).dominators()
        for at, names in uses.items():
            for name in names & homes.keys():
                if homes[name] >= at or homes[name] not in dominators.get(at, ()):
                    del homes[name]
        self._singly_assigned_vars, self._blk_local_varmap = set(homes), dict[str, Any]()

    def setup_function(self, fndesc: Any) -> None:
        if self.library.is_kernel:
            self.function = convention.declare(self.context, self.module, fndesc)
        else:
            self.function = self.context.declare_function(self.module, fndesc)
        self.entry_block = self.function.append_basic_block("entry")
        self.builder = convention.Builder(self.entry_block)
        self.call_helper = self.call_conv.init_call_helper(self.builder)

    def extract_function_arguments(self) -> Any:
        if not self.library.is_kernel:
            return super().extract_function_arguments()
        self.fnargs = convention.receive(self.context, self.builder, self.fndesc.argtypes)
        return self.fnargs

    def lower_inst(self, inst: Any) -> Any:
        if self.library.is_kernel and isinstance(inst, numba_ir.Return):
            return convention.give_back(
                self.builder, self._cast_var(inst.value, self.fndesc.restype)
            )
        return super().lower_inst(inst)

    def alloca(self, name: str, kind: types.Type) -> Any:
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind))

    def lower_normal_function(self, fndesc: Any) -> None:
        super().lower_normal_function(fndesc)
        _drop_unused(self.function)

    def lower_expr(self, resty: types.Type, expr: Any) -> Any:
        match expr.op:
            case "call" if resty in (_RANGE, types.slice2_type) and self._is_builtin(expr):
                return self._bounds(resty, expr.args)
            case "getiter" if self.typeof(expr.value.name) == _RANGE:
                return self._start_loop(self.loadvar(expr.value.name))
            case "iternext" if self.typeof(expr.value.name) == _ITERATOR:
                return self._advance(resty, self.loadvar(expr.value.name))
            case "pair_first" | "pair_second":
                pair = self.loadvar(expr.value.name)
                return self.builder.extract_value(pair, int(expr.op == "pair_second"))
            case "static_getitem" if not isinstance(self.typeof(expr.value.name), types.BaseTuple):
                signature = self.fndesc.calltypes[expr]
                return self.lower_getitem(resty, expr, expr.value, expr.index_var, signature)
        return super().lower_expr(resty, expr)

    def lower_binop(self, resty: types.Type, expr: Any, op: Any) -> Any:
        return self._apply(op, self.fndesc.calltypes[expr], (expr.lhs, expr.rhs), resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        return self._apply(operator.getitem, signature, (value, index), resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        return self._apply(operator.setitem, signature, (target, index, value), None)

    def _apply(self, op: Any, signature: Any, variables: tuple, resty: types.Type | None) -> Any:
        """An operator, without the search through all of Numba's templates at each use."""
        context, typing = self.context, self.context.typing_context
        if (emit := self._operators.get((op, signature.args))) is None:
            function = typing.resolve_value_type(op)
            exact = typing.resolve_function_type(function, signature.args, {})
            emit = self._operators[op, signature.args] = context.get_function(function, exact)
        result = emit(self.builder, tuple(map(self._cast_var, variables, signature.args)))
        if resty is None:
            return result
        return context.cast(self.builder, result, signature.return_type, resty)

    def _is_builtin(self, call: Any) -> bool:
        function = getattr(self.typeof(call.func.name), "typing_key", None)
        return function in (range, slice) and not call.vararg

    def _bounds(self, kind: types.Type, variables: list) -> Any:
        """The start, stop and step of a range, or of a slice that has no step."""
        given = [None, *variables] if len(variables) == 1 else variables
        parts = [cgutils.intp_t(default) for default in (0, sys.maxsize, 1)]
        for i, variable in enumerate(given):
            if variable is not None and self.typeof(variable.name) != types.none:
                parts[i] = self._cast_var(variable, types.intp)
        return self._struct(kind, parts)

    def _start_loop(self, bounds: Any) -> Any:
        start, stop, step = (self.builder.extract_value(bounds, i) for i in range(3))
        return self._struct(_ITERATOR, [cgutils.alloca_once_value(self.builder, start), stop, step])

    def _advance(self, pair: types.Type, iterator: Any) -> Any:
        """A loop's next index, and whether that is still in its range."""
        builder = self.builder
        place, stop, step = (builder.extract_value(iterator, i) for i in range(3))
        index = builder.load(place)
        builder.store(builder.add(index, step, flags=["nsw"]), place)
        below, above = (builder.icmp_signed(relation, index, stop) for relation in "<>")
        goes_on = builder.select(builder.icmp_signed(">", step, step.type(0)), below, above)
        return self._struct(pair, [index, goes_on])

    def _struct(self, kind: types.Type, parts: list) -> Any:
        value = self.context.get_value_type(kind)(None)
        for i, part in enumerate(parts):
            value = self.builder.insert_value(value, part, i)
        return value


def _drop_unused(function: ir.Function) -> None:
    everything = [step for block in function.blocks for step in block.instructions]
    pending, used = [step for step in everything if not isinstance(step, _WITHOUT_EFFECT)], set()
    while pending:
        if id(step := pending.pop()) not in used:
            used.add(id(step))
            is_phi = isinstance(step, ir.PhiInstr)
            pending += [v for v, _ in step.incomings] if is_phi else getattr(step, "operands", ())
    for block in function.blocks:
        block.instructions[:] = [step for step in block.instructions if id(step) in used]
