"""What the direct route works out once for each combination of input shapes and dtypes."""

import sys
from collections.abc import Sequence
from itertools import accumulate
from math import prod
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._call.inputs import Batch, Chooser, bind
from optlayers._canon import Program
from optlayers._canon.parameters import SLACK, SMALL_SIDE, Screen
from optlayers._canon.runs import Runs, Tables
from optlayers._engines.backend import wants_kernels
from optlayers.settings import Settings

REMEMBERED = 64  # signatures of a layer's inputs
# Compiled code spends this many terms' time on what torch spends in Python. Where every entry of
# the data also has many terms, torch's matrix products win.
MANY_TERMS = 200_000
TERMS_AN_ENTRY = 8

_CPU = torch.device("cpu")
_PLAIN = frozenset([Tensor, torch.nn.Parameter])
_signature = attrgetter("shape", "dtype", "is_cpu", "layout", "__class__")


class Blocks:
    """Arrays of some shapes, laid end to end in one buffer. A shape of None takes no room.

    Attributes:
        layout: For the kernels, each block's start, and the distance between its samples.
    """

    def __init__(
        self, shapes: Sequence[tuple[int, ...] | None], varies: Sequence[bool], batch: int
    ) -> None:
        sizes = [0 if shape is None else prod(shape) for shape in shapes]
        self.edges = np.array([0, *accumulate(sizes)])
        self.size = sum(sizes)
        self.shapes, self.varies = shapes, varies
        self.layout = np.full((len(shapes), 2), -1)
        self._parts: list[tuple[slice, tuple[int, ...]] | None] = [None] * len(shapes)
        for i, (start, shape) in enumerate(zip(self.edges.tolist(), shapes, strict=False)):
            if shape is not None:
                self.layout[i] = start, sizes[i] // batch if varies[i] else 0
                self._parts[i] = slice(start, start + sizes[i]), shape

    def split(self, buffer: Any) -> list[Any]:
        """Views of the blocks of an array or tensor."""
        return [part and buffer[part[0]].reshape(part[1]) for part in self._parts]

    def tensors(self, buffer: np.ndarray) -> list[Any]:
        """The blocks as tensors, which autograd does not take for views of one another."""
        wrap = torch.from_numpy
        return [part and wrap(buffer[part[0]].reshape(part[1])) for part in self._parts]


class Route:
    """Where everything lies for one signature of the inputs.

    Attributes:
        formulas: The blocks of sources that torch computes. They follow the inputs as arguments
            of the node, and `arguments` has the block of each argument.
        unscreened: Whether a parameter has attributes that `passes` cannot vouch for.
        saved: Those of P, q, A and b that depend on the inputs, and then the whole of `point`.
        point: x, y and the number 1.
    """

    def __init__(self, program: Program, tables: Tables, batch: Batch) -> None:
        from optlayers._engines.kernels import maps  # late, as it loads Numba

        self.program, self.tables, self.kernels = program, tables, maps
        self.size, self.batch = batch.size, batch._replace(tensors=[])
        self.reads = {block for part in tables.maps for block in part.reads}
        self.formulas = tuple(sorted(self.reads.difference(range(len(batch.slots)))))
        self.arguments = [*range(len(batch.slots)), *self.formulas]
        self._evaluated = program.sources.needed(self.formulas)
        self.sources = self._lay_out_sources(batch)
        n, m, size = program.pattern.n, program.pattern.m, batch.size
        self.point = Blocks([(size, n), (size, m), (1,)], [True, True, False], size)
        self.saved, self._fixed = self._lay_out_data()
        self.constants = [(i, c) for i, c in tables.constants.items() if tables.maps[i].reads]
        shapes = [(*batch.shape, *output.shape) for output in program.outputs]
        self.outputs = Blocks(shapes, [True] * len(shapes), size)
        screens = [parameter.screen() for parameter in program.parameters]
        self.unscreened = None in screens
        self._limits, self._matrices = self._lay_out_screens([s or Screen() for s in screens])
        self._gradients: dict[tuple[bool, ...], Blocks] = {}

    def passes(self, sources: np.ndarray) -> bool:
        """Whether all values are finite, and are well within their parameters' attributes."""
        assert len(sources) == self.sources.size  # the kernels check no index
        if not self.kernels.all_within(sources, self.sources.edges, self._limits):
            return False
        if not len(self._matrices):
            return True
        work = np.empty((SMALL_SIDE, SMALL_SIDE))
        return self.kernels.all_semidefinite(sources, self._matrices, SLACK / 2, work)

    def add_runs(
        self, runs: Runs, target: np.ndarray, to: Blocks, source: np.ndarray, of: Blocks
    ) -> None:
        self.kernels.add_runs(*runs, target, to.layout, source, of.layout, self.size)

    def unpack(self, saved: Any) -> list[Any]:
        """P, q, A, b and the flat point. Those that are constants are arrays in any case."""
        parts = self.saved.split(saved)
        for i, constant in self._fixed:
            parts[i] = constant
        return parts

    def evaluate_formulas(self, batch: Batch) -> list[Tensor]:
        tensors = self.program.sources.evaluate(self._evaluated, batch.flatten(), _CPU)
        return [tensors[block] for block in self.formulas]

    def gradients(self, wanted: tuple[bool, ...]) -> Blocks:
        """The gradients of the blocks, given which of the node's arguments need one."""
        if (blocks := self._gradients.get(wanted)) is None:
            kept = self.reads.intersection(np.compress(wanted, self.arguments).tolist())
            shapes = [shape if i in kept else None for i, shape in enumerate(self.sources.shapes)]
            blocks = Blocks(shapes, self.sources.varies, self.size)
            self._gradients = _with(self._gradients, wanted, blocks)
        return blocks

    def pays(self) -> bool:
        """Whether compiled code is the faster way, and the batch has samples that differ."""
        terms = sum(int(runs.lengths.sum()) for runs in (self.tables.data, self.tables.outputs))
        entries = sum(part.size for part in self.tables.maps if part.reads) + self.program.pattern.n
        if terms * self.size > MANY_TERMS and terms > TERMS_AN_ENTRY * entries:
            return False
        return self.size == 1 or any(self.saved.varies)

    def _lay_out_sources(self, batch: Batch) -> Blocks:
        shapes: list[tuple[int, ...] | None] = [None] * (self.arguments[-1] + 1)
        varies = [False] * len(shapes)
        for i, (tensor, slot) in enumerate(zip(batch.tensors, batch.slots, strict=True)):
            shapes[i], varies[i] = tuple(tensor.shape), tensor.numel() != prod(slot.shape)
        sources = self.program.sources
        for i in self.formulas:
            varies[i] = any(varies[block] for block in sources.needed([i]))
            shapes[i] = batch.size if varies[i] else 1, sources.starts[i + 1] - sources.starts[i]
        return Blocks(shapes, varies, batch.size)

    def _lay_out_screens(self, screens: list[Screen]) -> tuple[np.ndarray, np.ndarray]:
        edges, largest = self.sources.edges, sys.float_info.max
        screens = screens + [Screen()] * (len(self.sources.shapes) - len(screens))
        matrices = [
            (edges[i], edges[i + 1], self.program.parameters[i].shape[-1], sign)
            for i, screen in enumerate(screens)
            for sign in screen.signs
        ]
        return np.clip([screen[:2] for screen in screens], -largest, largest), np.array(matrices)

    def _lay_out_data(self) -> tuple[Blocks, list[tuple[int, np.ndarray]]]:
        parts = self.tables.maps
        varies = [any(self.sources.varies[block] for block in part.reads) for part in parts]
        shapes = [
            (self.size if own else 1, part.size) if part.reads else None
            for part, own in zip(parts, varies, strict=True)
        ]
        fixed = [(i, part({}, _CPU).numpy()) for i, part in enumerate(parts) if not part.reads]
        return Blocks([*shapes, (self.point.size,)], [*varies, False], self.size), fixed


class Routes:
    """Binds a layer's inputs, and remembers the route of each signature that it has seen."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self._program = program
        self._tables = program.tables if _suits(program, settings) else None
        self._has_attributes = any(parameter.attributes for parameter in program.parameters)
        self._known: dict[tuple, Route | None] = {}

    def find(
        self, inputs: Sequence[Any], named: dict[str, Any], choose_device: Chooser | None = None
    ) -> tuple[Batch, Route | None]:
        """The checked batch, and its direct route if it has one."""
        if self._tables is None:
            return bind(self._program.parameters, inputs, named, choose_device), None
        try:
            # Under autocast, `bind` undoes the rounding that would break an attribute.
            binds = named or (self._has_attributes and torch.is_autocast_enabled("cpu"))
            route = None if binds else self._known.get(tuple(map(_signature, inputs)))
        except (AttributeError, RuntimeError, TypeError):  # not a tensor, or one without a shape
            route = None
        if route is not None:
            return Batch(route.batch.slots, list(inputs), *route.batch[2:]), route
        batch = bind(self._program.parameters, inputs, named, choose_device)
        if not batch.size or not all(type(t) in _PLAIN and t.is_cpu for t in batch.tensors):
            return batch, None
        batch = batch._replace(tensors=_uniform(batch))
        key = tuple(map(_signature, batch.tensors))
        if (route := self._known.get(key)) is None and key not in self._known:
            route = Route(self._program, self._tables, bind(batch.slots, batch.tensors, {}))
            route = route if route.pays() else None
            self._known = _with(self._known, key, route)
        return batch, route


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


def _with(known: dict, key: Any, value: Any) -> dict:
    """A new table with one more entry, less the oldest. Threads that share it need no lock."""
    return dict([*known.items(), (key, value)][-REMEMBERED:])
