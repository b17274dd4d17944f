"""What `gradcheck` returns: a table, advice, and a plot."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from optlayers.checking.slopes import STEPS, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ADVICE = {
    Verdict.ZERO: (
        "The gradient is truly zero, as for the costs of a linear program, so nothing upstream "
        "can learn from it. If something should, set smoothing, add a small quadratic or entropy "
        "term to the objective, or train with a loss from optlayers.decisions."
    ),
    Verdict.KINK: (
        "There is a kink: the slopes to the left and right differ, as where a constraint is just "
        "becoming active. The gradient is right at a point nearby. Training is seldom harmed; "
        "smooth the function if it must have a derivative here."
    ),
    Verdict.NOT_UNIQUE: (
        "The solution is not unique, or jumps under the smallest change, so it has no derivative. "
        "Add a small strictly convex term to the objective, such as sum_squares of the variable, "
        "or return only what the problem determines."
    ),
    Verdict.UNRESOLVED: (
        "Finite differences settle at no step: the function is too noisy, or fails nearby. "
        "Tighten the solver's tolerance or state it as `accuracy`, compute in float64, or check at "
        "another point."
    ),
    Verdict.UNDEFINED: (
        "The outputs have no finite value, or the input has no room to move within its "
        "attributes. Check at a point inside the domain, where the problem has a solution."
    ),
    Verdict.WRONG: (
        "Autograd's gradient is not finite, or differs from finite differences that agree with "
        "each other. Look for a detached tensor, a hand-written backward pass, or a solver or "
        "linear solve that stops early."
    ),
}


def label(verdict: Verdict) -> str:
    return verdict.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Row:
    """The check of one input.

    Attributes:
        name: The input's name.
        verdict: "ok", "zero" or "kink", which pass; "wrong"; or, where nothing could be checked,
            "not unique", "unresolved" or "undefined". A row named "the answer" is there only
            if a convex layer's answer is "wrong", or "unsolved" although it exists.
        error: The worst sample's relative error, as the median over the directions.
        sample: The batch index of the worst sample, if there is a batch.
        entry: The index of the worst entry within it, if the check went down to entries.
        order: 1 for the gradient, and 2 for second derivatives.
        backend: The backend, where several are compared.
    """

    name: str
    verdict: str
    error: float | None = None
    sample: tuple[int, ...] | None = None
    entry: tuple[int, ...] | None = None
    order: int = 1
    backend: str | None = None
    _curve: Callable[[], list[float]] | None = field(default=None, repr=False, compare=False)

    @property
    def ok(self) -> bool:
        return self.verdict in map(label, (Verdict.OK, Verdict.ZERO, Verdict.KINK))

    @property
    def title(self) -> str:
        order = ", second order" if self.order == 2 else ""
        return self.name + order + (f" [{self.backend}]" if self.backend else "")


@dataclass(frozen=True, repr=False)
class GradientReport:
    """The result of `gradcheck`. It prints as a table, and is true if it is `ok`.

    Attributes:
        rows: One for each input, order and backend, with a `name`, `verdict`, `error`, `sample`,
            `entry`, `order` and `backend`.
        notes: What was found, and what to do about it.
    """

    rows: tuple[Row, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """False if a gradient or an answer is wrong, or some input could not be checked at all."""
        return bool(self.rows) and all(row.ok for row in self.rows)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        table = [("input", "verdict", "error", "sample", "entry"), *map(_cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        heading = f"gradcheck {'passed' if self.ok else 'FAILED'}"
        return "\n".join([heading, *(lines if self.rows else []), *(f"- {n}" for n in self.notes)])

    def plot(self, path: str | os.PathLike | None = None) -> "Figure":
        """Draw each input's error against the step, and save the figure if given a path.

        A wrong gradient makes a high plateau. This evaluates the function again, at every step,
        and needs matplotlib.
        """
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.subplots()
        axes.set(xscale="log", yscale="log", ylabel="relative error of the slope")
        axes.set_xlabel("step, as a fraction of the input")
        curves = {row: row._curve() for row in self.rows if row._curve}
        lines = [axes.plot(STEPS.tolist(), curve, marker="o")[0] for curve in curves.values()]
        if lines:
            legend = axes.legend(lines, [f"{row.title}: {row.verdict}" for row in curves])
            for text in legend.get_texts():
                text.set_parse_math(False)  # a $ in a name is just that
        axes.grid(alpha=0.3)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure


def _cells(row: Row) -> tuple[str, ...]:
    verdict = row.verdict.upper() if row.verdict == label(Verdict.WRONG) else row.verdict
    error = "-" if row.error is None else f"{row.error:.1e}"
    places = (",".join(map(str, place or "-")) for place in (row.sample, row.entry))
    return row.title, verdict, error, *places
