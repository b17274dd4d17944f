"""Power control in which every link must get a minimum rate, which the layer guarantees."""

from pathlib import Path

import cvxpy as cp
import torch
from torch import Tensor

from optlayers import ConvexLayer

from . import rayleigh
from ._io.samples import Samples
from ._wireless.classical import least_powers, rate_constraints, wmmse
from ._wireless.fading import FeasibleData as Data
from ._wireless.fading import feasible
from ._wireless.step import power_limits
from .errors import warn
from .examples import Batch, take

__all__ = ["Data", "Model"]

CONVEX_STEPS = 30
LEAST_SLACK = 1e-12  # If every sigmoid rounded to zero, there would be nothing to scale.
PENALTY = 10.0  # bits of sum rate for each bit that a link falls short


class Model(rayleigh.Model):
    name = "minimum-rates"
    title = "Power control with a minimum rate for each link, which the layer guarantees"
    guarantee = "every minimum rate on every channel"
    negligible = 0.0  # However small a power is, its link needs it.
    drawn = ("learned", "penalty_network", "thirty_convex_steps")

    def faults(self, decisions: Tensor, batch: Batch) -> dict[str, Tensor]:
        return {"rate_missed": (self.bits(decisions, batch) < self.minimum_rate).any(1)}

    def methods(self, data: rayleigh.Data) -> dict[str, rayleigh.Method]:
        penalized = self.without_layer(data, lambda _, logits: logits.sigmoid(), PENALTY)
        formula = self.without_layer(data, self.guess)
        return {
            "penalty_network": penalized,
            "formula_network": formula,
            "layer_only_at_test": lambda gains: self.improve(gains, formula(gains)),
            "projected_wmmse": self.projected_wmmse(),
            "thirty_convex_steps": self.convex_steps,
        }

    def guess(self, gains: Tensor, logits: Tensor) -> Tensor:
        """Feasible by a formula: each constraint gets a slack, scaled until a cap is reached."""
        slack = logits.sigmoid() + LEAST_SLACK
        M, _ = rate_constraints(gains, self.step.ratio)
        least, extra = least_powers(gains, self.step.ratio), torch.linalg.solve(M, slack)
        return least + extra / (extra / (1 - least)).amax(1, keepdim=True)

    def projected_wmmse(self) -> rayleigh.Method:
        """WMMSE knows no minimum rates, so it gets the nearest powers that meet them."""
        p, wanted = cp.Variable(self.links), cp.Parameter(self.links)
        constraints, limits = power_limits(p, minimum_rates=True)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(p - wanted)), constraints)
        project = ConvexLayer(problem, [wanted, *limits], [p])

        def method(gains: Tensor) -> Tensor:
            powers = wmmse(gains, torch.ones_like(gains[:, 0]))
            return project(powers, *rate_constraints(gains, self.step.ratio))[0].clamp(0, 1)

        return method

    def convex_steps(self, gains: Tensor) -> Tensor:
        """Successive convex approximation, from full power."""
        powers = torch.ones_like(gains[:, 0])
        for _ in range(CONVEX_STEPS):
            powers = self.improve(gains, powers)
        return powers

    def read(self, path: Path) -> Samples:
        samples = super().read(path)
        gains = samples.fields["gains"] * (self.cap / self.noise)
        samples.fields["feasible"] = fits = feasible(gains, self.step.ratio)
        if not fits.all():
            where = f"{path}, {samples.which(~fits)}"
            warn(f"{where}: no powers meet the minimum rates, so none are given (blank, or NaN)")
        return samples

    def forward(self, batch: Batch) -> Tensor:
        if "feasible" not in batch:
            return super().forward(batch)
        fits = batch["feasible"]
        powers = batch["gains"].new_full((len(fits), self.links), torch.nan)
        if fits.any():
            powers[fits] = super().forward(take(batch, fits))
        return powers
