"""A few steps of a classical method, with everything that tunes them left to training."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from optlayers._conic.constants import ITERATIONS, METHOD, METHOD_CODES
from optlayers._conic.operators import Diagonal
from optlayers._conic.optimality import verify
from optlayers._conic.scaled import estimate_norm
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch import admm, halpern, pdhg
from optlayers._engines.pytorch.method import Sizes
from optlayers.layer import ConvexLayer
from optlayers.learned.instance import Instance
from optlayers.learned.kkt import loss
from optlayers.solution import Solution, make_solution

FORMAT = 1  # of the weights, which mean something only in one standard form and one scaling


class LearnedSolver(nn.Module):
    """An approximate solver for a layer's problem, trained for the inputs that it will meet.

    Untrained, it is the classical method from the origin. Its answers are not held to a
    tolerance: `solve` says how far off they are, and `certify` what they prove.

    Args:
        layer: The problem.
        steps: How many steps it takes. With none, it is the network's prediction alone.
        method: "pdhg" or "admm".
        width: Of the hidden layer of the network that predicts the starting point, primal and
            dual. With None there is no network.

    Attributes:
        schedule: The trainable step sizes, penalties and preconditioners.
        start: The network, or None.
    """

    def __init__(
        self,
        layer: ConvexLayer,
        steps: int = 20,
        method: Literal["pdhg", "admm"] = "pdhg",
        width: int | None = 128,
    ) -> None:
        super().__init__()
        if not isinstance(layer, ConvexLayer):
            raise TypeError(f"layer must be a ConvexLayer, not {type(layer).__name__}.")
        if method not in ("pdhg", "admm"):
            raise ValueError(f"method must be 'pdhg' or 'admm', not {method!r}.")
        if steps < 0 or (width is not None and width < 1) or (steps == 0 and width is None):
            raise ValueError(
                "steps and width must be positive; steps may be 0 if there is a width."
            )
        n, m = layer._program.pattern.n, layer._program.pattern.m
        self.layer, self.schedule = layer, Schedule(method, steps, n, m)
        self.start = None if width is None else Start(n + m, width)

    def forward(self, *inputs: Any) -> tuple[Tensor, ...]:
        """As a call of the layer, but approximate. Gradients flow through the steps."""
        instance = Instance(self.layer, inputs)
        point = instance.problem.scaling.undo(self._run(instance))
        return tuple(map(instance.batch.output, instance.program.variables(*point)))

    def solve(self, *inputs: Any) -> Solution:
        """The answers with their residuals, which can also be the layer's `warm_start`.

        A sample that misses the layer's tolerance is `UNCONVERGED`, and keeps its variables.
        """
        instance = Instance(self.layer, inputs)
        batch, scaled = instance.batch, self._run(instance)
        point = instance.problem.scaling.undo(scaled)
        info = verify(instance.pattern, instance.data, point, self.layer.settings.tolerance)
        info[:, ITERATIONS], info[:, METHOD] = len(self.schedule.pull), METHOD_CODES["learned"]
        value, bound = map(instance.value, instance.objectives(scaled))
        variables = tuple(map(batch.output, instance.program.variables(*point)))
        start = Point(*map(batch.unflatten, point))
        return make_solution(variables, value, bound, batch.unflatten(info), start)

    def loss(self, *inputs: Any) -> Tensor:
        """`kkt_loss` of its own answers, for each sample."""
        instance = Instance(self.layer, inputs)
        return loss(instance, self._run(instance))

    def fit(
        self,
        draw: Callable[[], Sequence[Any] | Tensor],
        batches: int = 500,
        learning_rate: float = 0.08,
        loss: Callable[..., Tensor] | None = None,
    ) -> list[float]:
        """Train by Adam on the logarithm of the KKT loss, and return each batch's mean loss.

        Args:
            draw: Returns a batch of the layer's inputs, as a tuple, or its one input as a tensor.
            batches: How many to draw.
            learning_rate: The schedule's highest rate. The network's is a tenth of it.
            loss: One of your own, whose mean is minimized in place of that logarithm. It takes
                what `draw` returns, which may include labels, and calls this solver itself.
        """
        rates = [(self.schedule, learning_rate), (self.start, learning_rate / 10)]
        groups = [{"params": m.parameters(), "lr": rate} for m, rate in rates if m is not None]
        optimizer, history = torch.optim.Adam(groups, betas=(0.9, 0.95)), []
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda done: min((done + 1) / 20, 1 - done / max(batches, 1))
        )
        trained = [weight for weight in self.parameters() if weight.requires_grad]
        for _ in range(batches):
            inputs = draw()
            losses = (self.loss if loss is None else loss)(
                *([inputs] if isinstance(inputs, Tensor) else inputs)
            )
            optimizer.zero_grad()
            # The logarithm keeps gradients of one size while the loss falls by orders.
            goal = (losses + 1e-12).log() if loss is None else losses
            goal.mean().backward(inputs=trained)
            nn.utils.clip_grad_norm_(trained, 1.0, error_if_nonfinite=True)
            optimizer.step()
            decay.step()
            history.append(losses.mean().item())
        return history

    def _run(self, instance: Instance) -> Point:
        point = instance.problem.origin(instance.batch.size)
        if self.start is not None:
            guess = self.start(instance.sides / instance.size) * instance.size
            x, y = guess.split([instance.pattern.n, instance.pattern.m], 1)
            point = Point(point.x + x / instance.root, point.y + y * instance.root)
        return self.schedule(instance, point)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(float(FORMAT))  # an average of integers would be rounded down

    def set_extra_state(self, state: Tensor) -> None:
        if (found := round(state.item())) != FORMAT:
            raise RuntimeError(
                f"These weights have format {found}, and this release reads {FORMAT}."
            )


class Schedule(nn.Module):
    """Halpern's iteration z ← (1 - pull) (z + reach (T(z) - z)) + pull z₀, with tunable steps T.

    Every weight is a departure from the classical value, and starts at zero.
    """

    def __init__(self, method: str, steps: int, n: int, m: int) -> None:
        super().__init__()
        self.method = method
        self.reach, self.pull = nn.Parameter(torch.zeros(steps)), nn.Parameter(torch.zeros(steps))
        self.rows = nn.Parameter(torch.zeros(1, m))  # the logarithm of a factor on each row's σ
        if method == "pdhg":  # ADMM would need a new factorization for each step
            self.columns = nn.Parameter(torch.zeros(1, n))
            self.by_step = nn.Parameter(torch.zeros(steps, 2))

    def forward(self, instance: Instance, anchor: Point) -> Point:
        point = image = anchor
        step = pdhg.step if self.method == "pdhg" else admm.step
        classical = next(halpern.blocks(instance.problem, done=0, steps=1))
        tuning = self._sizes(instance), self.reach.double(), self.pull.double()
        for done, (sizes, reach, pull) in enumerate(zip(*tuning, strict=True)):
            image = step(instance.problem, point, sizes)
            moves = zip(point, image, anchor, strict=True)
            relaxation = classical.relaxation + reach
            fraction = (classical.strength + 2 * pull) / (done + 2)
            point = Point(*(z.lerp(Tz, relaxation).lerp(z0, fraction) for z, Tz, z0 in moves))
        return image

    def _sizes(self, instance: Instance) -> list[Sizes]:
        problem, weight, norm = instance.problem, instance.weight, estimate_norm(instance.problem)
        rows = problem.cone.pool(self.rows.double(), torch.mean).exp()
        if self.method == "admm":
            penalty = admm.classical_penalty(weight, norm)
            return [admm.factor(problem, penalty * rows)] * len(self.pull)
        primal, dual = pdhg.sizes(problem, weight, norm)
        tau, sigma = primal.values * self.columns.double().exp(), dual * rows
        factors = self.by_step.double().exp()
        return [Sizes(Diagonal(tau * left), sigma * right) for left, right in factors]


class Start(nn.Module):
    """Predicts (x, y) from the unit vector along (q, b): a linear map, and one hidden layer."""

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.direct, self.hidden = nn.Linear(size, size, bias=False), nn.Linear(size, width)
        self.out = nn.Linear(width, size)
        for weight in self.direct.weight, self.out.weight, self.out.bias:
            nn.init.zeros_(weight)

    def forward(self, sides: Tensor) -> Tensor:
        spread = sides.shape[1] ** 0.5  # gives the entries, in and out, a size of about one
        features = (spread * sides).to(self.direct.weight.dtype)
        guess = self.direct(features) + self.out(self.hidden(features).relu())
        return guess.double() / spread
