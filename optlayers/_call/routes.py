"""What the direct route works out once for each combination of input shapes and dtypes."""

from collections.abc import Sequence
from itertools import compress
from math import prod
from operator import attrgetter, is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._call.blocks import Blocks, Sources
from optlayers._call.inputs import Batch
from optlayers._canon import Program
from optlayers._canon.parameters import Screen
from optlayers._canon.runs import Tables
from optlayers._engines.backend import Backend
from optlayers._engines.choice import wants_kernels
from optlayers.settings import Settings

REMEMBERED = 64  # signatures of a layer's inputs
# Compiled code spends this many terms' time on what torch spends in Python. Where every entry of
# the data also has many terms, torch's matrix products win.
MANY_TERMS = 200_000
TERMS_AN_ENTRY = 8
SMALL = 20_000  # numbers in a call; with more, copying them costs more than kept frames save

_CPU = torch.device("cpu")
_PLAIN = frozenset([Tensor, torch.nn.Parameter])
signature = attrgetter("shape", "dtype", "is_cpu", "layout", "__class__")


class Route:
    """Where everything lies for one signature of the inputs.

    Attributes:
        formulas: The blocks of sources that torch computes. They follow the inputs as arguments
            of the node. `arguments` has the block of each argument, and its dtype.
        dtype: That of the node's outputs, which is single or double precision.
        unscreened: Whether a parameter has attributes that the screens cannot vouch for.
        saved: Those of P, q, A and b that depend on the inputs, and then the whole of `point`.
        point: x, y and the number 1.
        of_outputs: The signatures of the outputs, and so of their cotangents.
        is_small: Whether its frames are kept. `forwards` and `backwards` hold the idle ones, the
            latter by which arguments want a gradient.
    """

    def __init__(self, program: Program, tables: Tables, backend: Backend, batch: Batch) -> None:
        self.program, self.tables, self.backend = program, tables, backend
        self.size, self.batch = batch.size, batch._replace(tensors=[], home=None)
        self.reads = {block for part in tables.maps for block in part.reads}
        self.formulas = tuple(sorted(self.reads.difference(range(len(batch.slots)))))
        self.arguments = {i: tensor.dtype for i, tensor in enumerate(batch.tensors)}
        self.arguments |= dict.fromkeys(self.formulas, torch.float64)
        self._evaluated = program.sources.needed(self.formulas)
        screens = [parameter.screen() for parameter in program.parameters]
        self.unscreened = None in screens
        self.sources = self._lay_out_sources(batch, [screen or Screen() for screen in screens])
        n, m, size = program.pattern.n, program.pattern.m, batch.size
        self.point = Blocks([(size, n), (size, m), (1,)], [True, True, False], size)
        self.in_point = Sources(self.point, [None] * 3)
        self.saved, self._fixed = self._lay_out_data()
        shapes = [(*batch.shape, *output.shape) for output in program.outputs]
        self.outputs = Blocks(shapes, [True] * len(shapes), size)
        self.dtype = dtype = batch.dtype if batch.dtype == torch.float32 else torch.float64
        self.in_outputs = Sources(self.outputs, [dtype] * len(shapes))
        self.of_outputs = [(shape, dtype, True, torch.strided, Tensor) for shape in shapes]
        self.is_small = self.saved.size + self.sources.blocks.size + self.outputs.size <= SMALL
        self.forwards: list[Any] = []
        self.backwards: dict[tuple[bool, ...], list[Any]] = {}
        self._gradients: dict[tuple[bool, ...], Blocks] = {}
        self._rest = self.batch[2:]

    def batch_of(self, inputs: Sequence[Tensor]) -> Batch:
        """What `bind` would make of inputs with this signature."""
        return Batch(self.batch.slots, list(inputs), *self._rest)

    def unpack(self, saved: Any) -> list[Any]:
        """P, q, A, b, x, y and 1. Those of the data that are constants are arrays in any case."""
        parts = self.saved.split(saved)
        for i, constant in self._fixed:
            parts[i] = constant
        return parts

    def evaluate_formulas(self, batch: Batch) -> list[Tensor]:
        tensors = self.program.sources.evaluate(self._evaluated, batch.flatten(), _CPU)
        values, shapes = [tensors[i].double() for i in self.formulas], self.sources.blocks.shapes
        assert all(v.shape == shapes[i] for i, v in zip(self.formulas, values, strict=True))
        return values

    def gradients(self, wanted: tuple[bool, ...]) -> Blocks:
        """The gradients of the blocks, given which of the node's arguments need one."""
        if (blocks := self._gradients.get(wanted)) is None:
            kept = self.reads.intersection(compress(self.arguments, wanted))
            sources = self.sources.blocks
            shapes = [shape if i in kept else None for i, shape in enumerate(sources.shapes)]
            blocks = Blocks(shapes, sources.varies, self.size)
            self._gradients = _with(self._gradients, wanted, blocks)
        return blocks

    def keep_backward(self, wanted: tuple[bool, ...], frame: Any) -> None:
        if wanted not in self.backwards:
            self.backwards = _with(self.backwards, wanted, [], most=4)
        self.backwards.get(wanted, []).append(frame)

    def pays(self) -> bool:
        """Whether compiled code is the faster way, and the batch has samples that differ."""
        tables = self.tables
        terms = tables.data.lengths.sum() - len(tables.constants) + tables.outputs.lengths.sum()
        entries = sum(part.size for part in tables.maps if part.reads) + self.program.pattern.n
        if terms * self.size > MANY_TERMS and terms > TERMS_AN_ENTRY * entries:
            return False
        return self.size == 1 or any(self.saved.varies[:4])

    def _lay_out_sources(self, batch: Batch, screens: list[Screen]) -> Sources:
        """A block for each parameter and each formula, and one for the constants."""
        sources = self.program.sources
        shapes: list[tuple[int, ...] | None] = [None] * len(sources.starts)
        shapes[-1], varies = self.tables.constants.shape, [False] * len(shapes)
        for i, (tensor, slot) in enumerate(zip(batch.tensors, batch.slots, strict=True)):
            shapes[i], varies[i] = tuple(tensor.shape), tensor.numel() != prod(slot.shape)
        for i in self.formulas:
            varies[i] = any(varies[block] for block in sources.needed([i]))
            shapes[i] = batch.size if varies[i] else 1, sources.starts[i + 1] - sources.starts[i]
        return Sources(
            Blocks(shapes, varies, batch.size),
            [self.arguments.get(i) for i in range(len(shapes))],
            screens + [Screen()] * (len(shapes) - 1 - len(screens)),
            [slot.shape[-1] if slot.shape else 1 for slot in batch.slots],
        )

    def _lay_out_data(self) -> tuple[Blocks, list[tuple[int, np.ndarray]]]:
        parts, point = self.tables.maps, self.point
        varies = [any(self.sources.blocks.varies[i] for i in part.reads) for part in parts]
        shapes = [
            (self.size if own else 1, part.size) if part.reads else None
            for part, own in zip(parts, varies, strict=True)
        ]
        fixed = [(i, part({}, _CPU).numpy()) for i, part in enumerate(parts) if not part.reads]
        return Blocks([*shapes, *point.shapes], [*varies, *point.varies], self.size), fixed


class Routes:
    """Remembers the route of each signature that a layer has seen, if the layer is `ordinary`."""

    def __init__(self, program: Program, backend: Backend, ordinary: bool) -> None:
        self._program, self._backend = program, backend
        self._tables = program.tables if ordinary and _suits(program, backend.settings) else None
        self._has_attributes = any(parameter.attributes for parameter in program.parameters)
        self._known: dict[tuple, Route | None] = {}  # by the inputs after `bind`
        self._as_given: dict[tuple, Route] = {}  # for those that it leaves as they are

    def recall(self, inputs: Sequence[Any]) -> Route | None:
        """The route of inputs like some earlier ones, which then need no `bind`."""
        if not self._as_given or self._undoes_autocast():
            return None
        try:
            return self._as_given.get(tuple(map(signature, inputs)))
        except (AttributeError, RuntimeError, TypeError):  # not a tensor, or one without a shape
            return None

    def find(self, batch: Batch, inputs: Sequence[Any]) -> tuple[Batch, Route | None]:
        """The batch as its direct route takes it, and that route, if it has one."""
        if self._tables is None or not batch.size:
            return batch, None
        if not all(type(t) in _PLAIN and t.is_cpu for t in batch.tensors):
            return batch, None
        batch = batch._replace(tensors=_uniform(batch))
        signatures = tuple(map(signature, batch.tensors))
        key = signatures, batch.dtype, batch.rounding
        if (route := self._known.get(key)) is None and key not in self._known:
            route = Route(self._program, self._tables, self._backend, batch)
            route = route if route.pays() else None
            self._known = _with(self._known, key, route)
        if route and len(inputs) == len(signatures) and all(map(is_, inputs, batch.tensors)):
            self._as_given = _with(self._as_given, signatures, route)
        return batch, route

    def _undoes_autocast(self) -> bool:
        """Under autocast, `bind` undoes the rounding that would break an attribute."""
        return self._has_attributes and torch.is_autocast_enabled("cpu")


def _suits(program: Program, settings: Settings) -> bool:
    """Whether a layer is one that the direct route serves, and that uses Numba in any case."""
    return (
        wants_kernels(settings)
        and bool(program.parameters and program.outputs)
        and all(p.entries and not (p.is_complex or p.is_sparse) for p in program.parameters)
    )


def _uniform(batch: Batch) -> list[Tensor]:
    """The inputs in single or double precision, each with one sample or all of them."""
    tensors = []
    for tensor, slot in zip(batch.tensors, batch.slots, strict=True):
        if tensor.dtype not in (torch.float32, torch.float64):
            tensor = tensor.double()
        if tensor.numel() // prod(slot.shape) not in (1, batch.size):
            tensor = tensor.expand(*batch.shape, *slot.shape)
        tensors.append(tensor)
    return tensors


def _with(known: dict, key: Any, value: Any, most: int | None = None) -> dict:
    """A new table with one more entry, less the oldest. Threads that share it need no lock."""
    return dict([*known.items(), (key, value)][-(most or REMEMBERED) :])
