"""Numba's passes from bytecode to LLVM's IR, as few and as quick as kernels allow."""

import copy
import functools
from typing import Any

from numba.core import compiler, errors, ir, ir_utils, ssa, typed_passes, typing, untyped_passes
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.rewrites.static_raise import RewriteConstRaises

from optlayers._engines.kernels.simd.lowering import Lower

_CONSTANTS = (ir.Const, ir.Global, ir.FreeVar)


class _Typing(typing.Context):
    """It remembers its answers. Numba tries every template anew, and words each failure."""

    answers: dict[tuple, Any]

    def resolve_function_type(self, func: Any, args: Any, kws: dict) -> Any:
        if kws or isinstance(func, str):  # as for a constant index, which is no type
            return super().resolve_function_type(func, args, kws)
        key = func, *args
        if (signature := self.answers.get(key)) is None:
            signature = self.answers[key] = super().resolve_function_type(func, args, kws)
        return signature

    def resolve_getattr(self, typ: Any, attr: str) -> Any:
        if (found := self.answers.get((attr, typ))) is None:
            found = self.answers[attr, typ] = super().resolve_getattr(typ, attr)
        return found

    def resolve_value_type(self, val: Any) -> Any:
        known = self._lookup_global(val) if callable(val) else None
        return super().resolve_value_type(val) if known is None else known


@functools.cache
def _remembering(context: typing.Context) -> _Typing:
    """A twin of Numba's context, with which it shares all that is registered."""
    twin: Any = copy.copy(context)
    twin.__class__, twin.answers = _Typing, {}
    return twin


@register_pass(mutates_CFG=False, analysis_only=False)
class _MarkConstants(FunctionPass):
    """Typing needs to know constant indices and exceptions. Numba's search raises at each miss."""

    _name = "optlayers_mark_constants"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code, raises = state.func_ir, RewriteConstRaises(state)
        for label, block in list(code.blocks.items()):
            for assignment in block.find_insts(ir.Assign):
                assignment.value = _with_constant_index(code, assignment.value)
            if raises.match(code, block, None, None):
                code.blocks[label] = raises.apply()
        return True


def _with_constant_index(code: ir.FunctionIR, value: Any) -> Any:
    if getattr(value, "op", None) != "getitem" or not _may_be_constant(code, value.index):
        return value
    try:
        index = code.infer_constant(value.index)
    except errors.ConstantInferenceError:
        return value
    return ir.Expr.static_getitem(value.value, index, value.index, value.loc)


def _may_be_constant(code: ir.FunctionIR, variable: ir.Var) -> bool:
    try:
        value = code.get_definition(variable)
    except KeyError:  # it is assigned more than once
        return False
    if isinstance(value, ir.Expr) and value.op in ("getattr", "call"):
        return all(_may_be_constant(code, part) for part in value.list_vars())
    return isinstance(value, _CONSTANTS)


# Numba's versions of these two also work out when each variable dies, for its reference counts.
@register_pass(mutates_CFG=False, analysis_only=False)
class _ToSSA(untyped_passes.ReconstructSSA):
    _name = "optlayers_to_ssa"

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir = ssa.reconstruct_ssa(state.func_ir)
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _FromSSA(typed_passes.PreLowerStripPhis):
    _name = "optlayers_from_ssa"

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir = self._strip_phi_nodes(state.func_ir)
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "optlayers_lowering"
    lowering_class = Lower


# Kernels have no closures, array expressions or reference counts, so Numba's other passes are idle.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    _MarkConstants,
    _ToSSA,
    typed_passes.NopythonTypeInference,
    _FromSSA,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class Lean(compiler.CompilerBase):
    def define_pipelines(self) -> list:
        state, passes = self.state, PassManager("kernel")
        state.typingctx = state.targetctx.typing_context = _remembering(state.typingctx)
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]
