"""Learn the matrix P with which x = argmin ‖Px - b‖²/2 over x ≥ 0 best recovers a signal from b."""

import math
from functools import partial
from operator import call
from pathlib import Path
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import torch
from matplotlib.figure import SubFigure
from sklearn.datasets import load_digits
from torch import Tensor, nn

from optlayers import ConvexLayer

from ._io.samples import Rules, Samples, read_matrix
from ._runs.plots import GREY
from ._runs.results import color
from ._sensing.regression import clipped_linear, kernel_ridge
from .errors import InputError, check_positive, warn
from .examples import Arrays, Batch, Examples, count
from .recipe import Policy, Recipe

RIDGES = np.logspace(-4, 1, 21)  # relative to the mean square of a signal's entries
MOST_PIXELS = 64 * 64  # The matrix has the square of this many entries.
PAPER_SIGNAL, PAPER_MEASUREMENTS = (0.5, 0.3, 1.2, 0.8), 6


class Data(Examples):
    def __init__(
        self,
        source: Literal["digits", "paper"] = "digits",
        blur: float = 0.8,
        noise: float = 0.05,
        matrix: Path | None = None,
        **common: Any,
    ) -> None:
        """Signals and their measurements.

        Args:
            source: Without a file: scikit-learn's digits, or the paper's one signal.
            blur: The width in pixels of the Gaussian blur of the digits, or of your own images.
            noise: The standard deviation of the noise on a simulated measurement.
            matrix: The true matrix of your own data, if known, with a row for each measurement.
        """
        super().__init__(**common)
        check_positive("data", blur=blur)
        check_positive("data", or_zero=True, noise=noise)
        self.source, self.blur, self.noise = source, blur, noise
        self.matrix: np.ndarray | None = None
        self.load({"measurements": 0, "signals": 0})
        m, n = shape = tuple(self.instance["layout"].values())
        if matrix is not None:
            self.matrix = read_matrix(matrix, "matrix")
            if self.matrix.shape != shape:
                raise InputError(f"{matrix} must have the shape {shape}, not {self.matrix.shape}")
        if m < n:
            warn(
                f"{m} measurements are too few for least squares to fix {n} entries, so expect it "
                "to do badly: `optlayers train ecg` recovers smooth signals from few measurements"
            )

    def rules(self) -> Rules:
        return Rules(optional=["measurements"], unused=["matrix"])

    def clean(self, samples: Samples) -> Samples:
        signals, shape = samples.fields["signals"], samples.shapes.get("signals", ())
        if (zero := np.count_nonzero(signals, axis=1) == 0).any():
            where = f"{samples.path}, {samples.which(zero)}"
            raise InputError(f"{where}: the signal is zero, so it has no relative error")
        if (lowest := signals.min()) < 0:
            warn(f"{samples.path}: the signals go down to {lowest:g}, but recovered ones never do")
        if "measurements" not in samples.fields:
            if len(shape) != 2 or signals.shape[1] > MOST_PIXELS:
                raise InputError(
                    f"{samples.path} has signals but no measurements, which are simulated only for "
                    f"grey images of at most {MOST_PIXELS} pixels"
                )
            warn(f"{samples.path} has no measurements, so --data.blur and --data.noise make them")
            samples.fields = self.measure(signals, self.blurring(*shape))
        return super().clean(samples)

    def blurring(self, height: int, width: int) -> np.ndarray:
        def along(length: int) -> np.ndarray:
            pixels = np.arange(length)
            line = np.exp(-((pixels[:, None] - pixels) ** 2) / (2 * self.blur**2))
            return line / line.sum(axis=1, keepdims=True)

        return np.kron(along(height), along(width))

    def measure(self, signals: np.ndarray, matrix: np.ndarray) -> Arrays:
        self.matrix = matrix
        measurements = self.random.normal(signals @ matrix.T, self.noise)
        return {"measurements": measurements, "signals": signals}

    def simulate(self) -> Arrays:
        if self.source == "paper":
            # The paper trains and tests on one signal, so each of the three sets gets a copy.
            signals = np.tile(PAPER_SIGNAL, (3, 1))
            shape = PAPER_MEASUREMENTS, len(PAPER_SIGNAL)
            return self.measure(signals, self.random.uniform(size=shape))
        return self.measure(load_digits().data / 16, self.blurring(8, 8))


class Model(Recipe[Data]):
    name = "signal-recovery"
    title = "Signal recovery: a sensing matrix learned through nonnegative least squares"
    score_name = "relative error"
    decision = "signal"
    inputs = ("measurements",)
    unit: Tensor

    def __init__(
        self, start: Literal["two_stage", "identity"] = "two_stage", **common: Any
    ) -> None:
        """A sensing matrix in a least-squares layer.

        Args:
            start: The matrix that training starts from.
        """
        super().__init__(**common)
        m, n = self.layout["measurements"], self.layout["signals"]
        P, b, x = cp.Parameter((m, n)), cp.Parameter(m), cp.Variable(n)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(P @ x - b) / 2), [x >= 0])
        self.layer = ConvexLayer(problem, parameters=[P, b], variables=[x], backend=self.backend)
        self.start = start
        # The matrix is unit * weight, so that one learning rate suits data in any units.
        self.weight = nn.Parameter(torch.eye(m, n))
        self.register_buffer("unit", torch.ones(()))

    def prepare(self, data: Data) -> None:
        self.ridge_fit = self.fit_matrix(data)
        if self.start == "two_stage":
            self.unit = self.ridge_fit.abs().max()
            self.weight.data = self.ridge_fit / self.unit

    def recover(self, matrix: Tensor, batch: Batch) -> Tensor:
        (signals,) = self.layer(matrix, batch["measurements"])
        return signals

    def forward(self, batch: Batch) -> Tensor:
        return self.recover(self.unit * self.weight, batch)

    def loss(self, batch: Batch) -> Tensor:
        return self.score(self(batch), batch).square() / 2

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        return (decisions - batch["signals"]).norm(dim=1) / batch["signals"].norm(dim=1)

    def fit_matrix(self, data: Data) -> Tensor:
        """Ridge regression of b on x, towards zero or the identity: whichever decides best."""
        X, B = data.sets["train"]["signals"], data.sets["train"]["measurements"]
        eye = torch.eye(X.shape[1], dtype=X.dtype)
        identity = B.std() / X.std() * torch.eye(X.shape[1], B.shape[1], dtype=X.dtype)
        # If the signals do not span the entries that vary, a fit towards zero is singular, and
        # its layer has no single answer.
        spans = torch.linalg.matrix_rank(X) >= min(int(X.any(0).sum()), B.shape[1])
        fits = (
            torch.linalg.solve(X.T @ X + ridge * eye, X.T @ B + ridge * target).T.contiguous()
            for ridge in RIDGES * float(X.square().sum(0).mean())
            for target in ((identity, 0) if spans else (identity,))
        )
        return self.tune(fits, self.recover, data.sets["validation"])

    def baselines(self, data: Data) -> dict[str, Policy]:
        matrices = {"two_stage": self.ridge_fit}
        if data.matrix is not None:
            matrices["true_matrix"] = torch.tensor(data.matrix)
        regressions = {
            fits.__name__: self.tune(fits(data.sets["train"]), call, data.sets["validation"])
            for fits in (kernel_ridge, clipped_linear)
        }
        return regressions | {name: partial(self.recover, P) for name, P in matrices.items()}

    def draw(self, canvas: SubFigure, test: Batch, decisions: dict[str, Tensor]) -> None:
        side = math.isqrt(self.layout["signals"])
        if side < 4 or any(size != side**2 for size in self.layout.values()):
            axes = canvas.subplots()
            axes.bar(
                range(self.layout["signals"]),
                test["signals"][0].numpy(),
                color=GREY,
                alpha=0.3,
                label="true",
            )
            for name, mark in (("two_stage", "s"), ("learned", "o")):
                axes.plot(decisions[name][0], mark, color=color(name), label=name.replace("_", " "))
            axes.set(title="The first test signal", xlabel="entry")
            axes.locator_params(axis="x", integer=True)
            axes.legend()
            return
        rows = {"true": test["signals"], "measured": test["measurements"]}
        rows |= {name.replace("_", " "): decisions[name] for name in ("kernel_ridge", "learned")}
        grid = canvas.subplots(len(rows), min(12, count(test)), squeeze=False)
        for line, (name, images) in zip(grid, rows.items(), strict=True):
            white = float(rows["measured" if name == "measured" else "true"].max())
            for axes, image in zip(line, images, strict=False):
                axes.imshow(image.reshape(side, side), cmap="gray", vmin=0, vmax=white)
                axes.set(xticks=[], yticks=[])
            line[0].set_ylabel(name, rotation=0, ha="right", va="center")
