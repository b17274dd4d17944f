"""Backpropagation through many blocks of steps, in memory that grows as the root of their number.

`torch.utils.checkpoint` frees the tensors of every step but keeps its graph, which for a small
problem is most of the memory. Here the forward pass records no graph at all.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from optlayers._conic.operators import Dense
from optlayers._conic.scaled import Problem
from optlayers._support.torch_internals import is_tracked, is_transformed, tree_leaves, tree_map

State = TypeVar("State")


class Loop(NamedTuple):
    """`length` calls of `block(index, problem, state)`, each of which gives the next state.

    Attributes:
        tangent: For a loop that starts at rest, and so needs no forward pass: a cheaper block with
            the same first derivative there.
        audit: For such a loop: takes the cotangents of the last state and of the first, and whether
            this is the final try. If it says no, the backward pass goes through the loop once more.
    """

    block: Callable[[int, Problem, Any], Any]
    length: int
    tangent: Callable[[int, Problem, Any], Any] | None = None
    has_converged: Callable[[Any, Any, bool], bool] | None = None

    def run(self, problem: Problem, state: State, blocks: Iterable[int]) -> State:
        for index in blocks:
            state = self.block(index, problem, state)
        return state


def checkpointed(loop: Loop, problem: Problem, state: State) -> State:
    """The last state of a loop, with its derivative in the problem and the first state."""
    inputs = _reals((problem, state))
    # Function transforms and forward mode need the plain graph; the latter keeps nothing anyway.
    if any(map(is_transformed, inputs)) or not any(map(is_tracked, inputs)):
        return loop.run(problem, state, range(loop.length))
    ends: list[State] = []
    outputs = _Checkpointed.apply(loop, problem, state, ends, *inputs)
    return _with_reals(ends.pop(), outputs)


class _Checkpointed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, loop: Loop, problem: Problem, state: Any, ends: list, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        size = math.ceil(math.sqrt(loop.length))
        ctx.segments = [range(loop.length)[at : at + size] for at in range(0, loop.length, size)]
        states = [state]
        for blocks in ctx.segments:
            states.append(state if loop.tangent else loop.run(problem, states[-1], blocks))
        ends.append(states.pop())
        # All real tensors go through `save_for_backward`, so that a backward pass frees them.
        ctx.save_for_backward(*_reals((problem, states)))
        ctx.loop, ctx.skeleton = loop, _with_reals((problem, states), repeat(torch.empty(0)))
        ctx.set_materialize_grads(False)
        return tuple(tensor.clone() for tensor in _reals(ends[0]))

    @staticmethod
    def backward(ctx: Any, *last: Tensor | None) -> tuple[Tensor | None, ...]:
        problem, states = _with_reals(ctx.skeleton, ctx.saved_tensors)
        # A backward pass that is itself differentiated needs one graph from the very start.
        segments = [range(ctx.loop.length)] if torch.is_grad_enabled() else ctx.segments
        totals: list[Tensor | None] = [None] * len(_reals(problem))
        cotangents: Sequence[Tensor | None] = last
        for final in (False, True):
            for blocks, state in reversed(list(zip(segments, states, strict=False))):
                gradients, cotangents = _pull_back(ctx.loop, problem, state, blocks, cotangents)
                totals = list(map(_add, totals, gradients))
            ends = (_with_reals(states[0], end) for end in (last, cotangents))
            if ctx.loop.has_converged is None or ctx.loop.has_converged(*ends, final):
                break
        return None, None, None, None, *totals, *cotangents


class DeferredGradientMatrix(NamedTuple):
    """Dense matrices that log their products, and leave the gradient of those to the caller.

    Autograd would write a whole batch of outer products at every step. Stacking the vectors of
    many steps into one matrix product takes a tenth of the time.
    """

    values: Tensor
    unasked: Dense
    log: list[tuple[Tensor, Tensor, bool]]
    transposed: bool = False

    @property
    def T(self) -> "DeferredGradientMatrix":
        return DeferredGradientMatrix(self.values.mT, self.unasked.T, self.log, not self.transposed)

    def times(self, x: Tensor, plus: Tensor | None = None) -> Tensor:
        product = self.unasked.times(x, plus)
        self.log.append((x.expand(len(product), -1), product, self.transposed))
        return product

    def dense(self) -> Tensor:
        return self.values

    def gradient(self, cotangents: dict[Tensor, Tensor | None]) -> Tensor | None:
        pairs = [
            (x, cotangent) if transposed else (cotangent, x)
            for x, product, transposed in self.log
            if (cotangent := cotangents[product]) is not None
        ]
        if not pairs:
            return None
        left, right = (torch.stack(side, 1) for side in zip(*pairs, strict=True))
        return left.mT @ right


def _pull_back(
    loop: Loop, problem: Problem, state: Any, blocks: range, cotangents: Sequence[Tensor | None]
) -> tuple[list[Tensor | None], list[Tensor | None]]:
    """Run some blocks again with a graph. Gives the cotangents of the problem and of the state."""
    again = torch.is_grad_enabled()
    if loop.tangent and not again:
        loop = loop._replace(block=loop.tangent)
    with torch.enable_grad():
        data = [_alias(tensor, again, tensor.requires_grad) for tensor in _reals(problem)]
        starts = [_alias(tensor, again, True) for tensor in _reals(state)]
        traced = _with_reals(problem, data)
        logged: dict[str, Any] = {
            name: DeferredGradientMatrix(
                getattr(traced, name).values, Dense(_alias(A.values, again, True)), []
            )
            for name, A in (("P", problem.P), ("A", problem.A))
            if isinstance(A, Dense) and len(A.values) > 1 and A.values.requires_grad
        }
        end = loop.run(traced._replace(**logged), _with_reals(state, starts), blocks)
    products = [product for matrix in logged.values() for _, product, _ in matrix.log]
    asked = [tensor for tensor in data if tensor.requires_grad] + starts + products
    pairs = zip(_reals(end), cotangents, strict=True)
    seeded = [(output, seed) for output, seed in pairs if seed is not None and output.requires_grad]
    outputs, seeds = [output for output, _ in seeded], [seed for _, seed in seeded]
    gradients = torch.autograd.grad(outputs, asked, seeds, create_graph=again, allow_unused=True)
    found: dict[Tensor, Tensor | None] = dict(zip(asked, gradients, strict=True))
    for matrix in logged.values():
        found[matrix.values] = _add(found[matrix.values], matrix.gradient(found))
    return [found.get(tensor) for tensor in data], [found[tensor] for tensor in starts]


def _alias(tensor: Tensor, keep_graph: bool, requires_grad: bool) -> Tensor:
    """A new name for a tensor, so that its gradient counts only the uses that follow."""
    if keep_graph and tensor.requires_grad:
        return tensor.view_as(tensor)
    return tensor.detach().requires_grad_(requires_grad)


def _add(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    return term if total is None else total if term is None else total + term


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and leaf.is_floating_point()


def _reals(tree: Any) -> list[Tensor]:
    """The floating-point tensors in nested tuples."""
    return list(filter(_is_real, tree_leaves(tree)))


def _with_reals(tree: State, tensors: Iterable[Tensor | None]) -> State:
    supply = iter(tensors)
    return tree_map(lambda leaf: next(supply) if _is_real(leaf) else leaf, tree)
