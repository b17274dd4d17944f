"""The function under test, as a map from a list of tensors to a list of real tensors."""

import copy
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from optlayers.checking import layers
from optlayers.checking.domain import Domain, random_signs, typical_size
from optlayers.checking.precision import Promotion, double_of, is_inexact, widen
from optlayers.checking.slopes import STEPS
from optlayers.layer import ConvexLayer


class Input(NamedTuple):
    """A tensor to check. `key` is its position among the arguments, or its name in the module."""

    name: str
    key: int | str
    original: Tensor
    domain: Domain


def _laid_out_as(original: Tensor, dense: Tensor) -> Tensor:
    """A differentiable copy, with the original's entries only if that is sparse."""
    if original.layout == torch.strided:
        return dense.clone()
    places = original.detach().to_sparse_coo().coalesce().indices()
    sparse = torch.sparse_coo_tensor(places, dense[*places], dense.shape, check_invariants=True)
    return sparse.coalesce().to_sparse(layout=original.layout)


def _tensors(result: Any) -> Iterator[Tensor]:
    if is_inexact(result) and result.numel():
        yield torch.view_as_real(result.resolve_conj()) if result.is_complex() else result
    elif isinstance(result, Mapping | list | tuple):
        for part in result.values() if isinstance(result, Mapping) else result:
            yield from _tensors(part)
    elif hasattr(result, "variables") and hasattr(result, "status"):
        # The residuals of a solution have no gradient.
        yield from _tensors((result.variables, getattr(result, "value", None)))
    elif dataclasses.is_dataclass(result):
        yield from _tensors([getattr(result, field.name) for field in dataclasses.fields(result)])


def _argument_names(function: Callable, count: int) -> list[str]:
    try:
        signature = inspect.signature(getattr(function, "forward", function))
        names = [p.name for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    except (TypeError, ValueError):  # built-in functions have no signature
        names = []
    return (names + [f"input {i}" for i in range(len(names), count)])[:count]


class Subject:
    """A function and the point at which to check it.

    Attributes:
        inputs: The arguments and module parameters to check.
        skipped: The names of arguments left out since others require a gradient and they do not.
        nested: The names of arguments that hold floating tensors, which are left out too.
        values: The inputs, widened.
        batch_axes: How many leading axes may index independent samples.
        calls: The calls of convex layers that the function makes at that point.
        accuracy: The relative error of the outputs, rounding aside.
        promoted: Whether finite differences can be taken in double precision.
        has_zeros: Whether an output may be nothing but a solver's noise.
    """

    has_zeros = True

    def __init__(self, function: Callable, arguments: Sequence, accuracy: float | None) -> None:
        names, domains = _argument_names(function, len(arguments)), [Domain()] * len(arguments)
        self.batch_axes, self.is_layer = 1, isinstance(function, ConvexLayer)
        if isinstance(function, ConvexLayer):
            arguments, names, domains, self.batch_axes = layers.describe(function, arguments)
        self.function, self.arguments = function, arguments
        floats = [i for i, value in enumerate(arguments) if is_inexact(value) and value.numel()]
        chosen = [i for i in floats if arguments[i].requires_grad] or floats
        self.skipped = [names[i] for i in floats if i not in chosen]
        self.nested = [
            name
            for name, value in zip(names, arguments, strict=True)
            if not isinstance(value, Tensor) and list(_tensors(value))
        ]
        self.inputs = [Input(names[i], i, arguments[i], domains[i]) for i in chosen]
        if isinstance(function, torch.nn.Module):
            trained = ((n, p) for n, p in function.named_parameters() if p.requires_grad)
            self.inputs += [Input(name, name, value, Domain()) for name, value in trained]
        self.values = [widen(each.original) for each in self.inputs]
        with layers.watch() as self.calls:
            outputs = self.trace(self.values, double=False)[1]
        if isinstance(function, ConvexLayer) and not self.calls:  # it raised, so no hook ran
            self.calls += filter(None, [layers.as_call(function, arguments, {})])
        self.has_outputs = bool(outputs)
        self.accuracy = layers.accuracy(self.calls) if accuracy is None else accuracy
        self.promoted = self._can_promote(outputs)
        if not self.is_layer:
            found = [self._find_domain(i, outputs) for i in range(len(self.inputs))]
            self.inputs = [
                each._replace(domain=d) for each, d in zip(self.inputs, found, strict=True)
            ]

    def trace(self, values: Sequence[Tensor], double: bool) -> tuple[list[Tensor], list[Tensor]]:
        """Call the function; return the leaves that stood for the values, and the outputs."""
        leaves = [
            value.to(each.original.device, value.dtype if double else each.original.dtype)
            .detach()
            .requires_grad_()
            for each, value in zip(self.inputs, values, strict=True)
        ]
        gpus = {leaf.device for leaf in leaves if leaf.is_cuda}
        # Every call starts from the same random state, so dropout drops the same entries.
        mode = Promotion() if double and not self.is_layer else nullcontext()
        with torch.random.fork_rng(devices=gpus), torch.enable_grad(), mode:
            return leaves, [t.to_dense() for t in _tensors(self._call(leaves, double))]

    def evaluate(self, values: Sequence[Tensor]) -> list[Tensor] | None:
        """The outputs near the point, as exact as may be; None where the function refuses."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return [output.detach() for output in self.trace(values, self.promoted)[1]]
            except Exception:  # a step may leave the function's domain, which any error can mean
                return None

    def evaluate_afresh(
        self, values: Sequence[Tensor], generator: torch.Generator
    ) -> list[Tensor] | None:
        """The outputs with other noise: the inputs' last digits and each solve's start differ."""
        moved = [value * (1 + 1e-13 * random_signs(value.shape, generator)) for value in values]
        with layers.solved_afresh(generator):
            outputs = self.evaluate(moved)
        return outputs and list(map(widen, outputs))

    def differentiated(self, generator: torch.Generator) -> "Subject":
        """The gradient of a random loss of the outputs, whose own gradient is of second order."""
        outputs = [widen(output) for output in self.trace(self.values, double=False)[1]]
        linear = [random_signs(output.shape, generator) for output in outputs]
        # A curved loss makes the cotangent move too, as it does in training.
        curved = [
            random_signs(output.shape, generator) / typical_size(output, 0) for output in outputs
        ]

        def trace(values: Sequence[Tensor], double: bool) -> tuple[list[Tensor], list[Tensor]]:
            leaves, outputs = self.trace(values, double)
            with torch.enable_grad():
                cotangents = [
                    a.to(output) + b.to(output) * output.nan_to_num(0, 0, 0)
                    for a, b, output in zip(linear, curved, outputs, strict=True)
                ]
                return leaves, list(_tensors(pull(outputs, leaves, cotangents, create_graph=True)))

        second = copy.copy(self)
        second.has_zeros = True
        second.trace = trace  # type: ignore[method-assign]
        return second

    def _call(self, leaves: Sequence[Tensor], double: bool) -> Any:
        def fresh(value: Any) -> Any:  # a copy, so that the function cannot alter the user's
            if not isinstance(value, Tensor):
                return value
            wide = double and is_inexact(value)
            return value.detach().to(double_of(value) if wide else value.dtype, copy=True)

        function = self.function
        given: dict[int | str, Any] = dict(enumerate(self.arguments))
        if isinstance(function, torch.nn.Module):
            given.update([*function.named_parameters(), *function.named_buffers()])
        given = {key: fresh(value) for key, value in given.items()}
        for each, leaf in zip(self.inputs, leaves, strict=True):
            given[each.key] = _laid_out_as(each.original, leaf)
        arguments = tuple(given.pop(i) for i in range(len(self.arguments)))
        if isinstance(function, torch.nn.Module) and given:
            state = {str(name): value for name, value in given.items()}
            return torch.func.functional_call(function, state, arguments)
        if isinstance(function, ConvexLayer):
            return layers.call(function, arguments, {})
        return function(*arguments)

    def _find_domain(self, index: int, outputs: Sequence[Tensor]) -> Domain:
        """A function declares no bounds, but may refuse to have its zeros fall or its ones rise."""
        value, limits = self.values[index], []
        for bound, outward in ((0, -1), (1, 1)):
            at, values = value == bound, list(self.values)
            values[index] = value + outward * at * STEPS[2] * typical_size(value, 0)
            moved = self.evaluate(values) if at.any() else outputs
            is_bound = moved is None or any(
                (old.isfinite() & ~new.isfinite()).any()
                for old, new in zip(outputs, moved, strict=True)
            )
            limits.append(
                value.real.where(at, outward * torch.inf) if is_bound else outward * torch.inf
            )
        return Domain(limits[0], limits[1])

    def _can_promote(self, outputs: Sequence[Tensor]) -> bool:
        """Whether the function takes doubles, and is still the same function when it does."""
        if all(each.original.dtype == double_of(each.original) for each in self.inputs):
            return False
        self.promoted = True
        doubles = self.evaluate(self.values)
        return doubles is not None and all(
            (widen(given) - widen(double)).nan_to_num().norm()
            <= torch.finfo(given.dtype).eps ** 0.4 * widen(double).nan_to_num().norm()
            for given, double in zip(outputs, doubles, strict=True)
        )


def pull(
    outputs: Sequence[Tensor],
    leaves: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Tensor]:
    """Autograd's gradients. A detached output has the gradient zero, which may well be wrong."""
    attached = [i for i, output in enumerate(outputs) if output.requires_grad]
    if not attached:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(
        [outputs[i] for i in attached],
        leaves,
        [cotangents[i].to(outputs[i]) for i in attached],
        retain_graph=True,
        create_graph=create_graph,
        materialize_grads=True,
    )
