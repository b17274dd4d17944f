"""
A portfolio within its limits
=============================

A network splits a fund among eight assets, and two rules bind it every day: at most 30% in one
asset, and a volatility of at most 10%. A softmax with a penalty can only be *encouraged* to obey.
A weak penalty breaks the rules, and a strong one gives up return. With the rules as a layer's
constraints, the network spends its whole risk budget and never more.

![Volatility and return of three portfolios](../pictures/portfolio.png)
"""

# %%
# The market is simulated. Five signals say something about the next returns.

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

from optlayers import ConvexLayer

# mkdocs_gallery_thumbnail_path = "pictures/portfolio.png"
STEPS = 300
ASSETS, SIGNALS, CAP, VOLATILITY = 8, 5, 0.3, 0.1

torch.manual_seed(0)
exposures = torch.cat([0.08 * torch.rand(1, ASSETS), torch.linspace(0.05, 0.4, ASSETS).diag()])
effects = 0.04 * torch.randn(SIGNALS, ASSETS)


def market(days):
    signals = torch.randn(days, SIGNALS)
    expected = torch.linspace(0.02, 0.12, ASSETS) + signals @ effects
    return signals, expected, expected + torch.randn(days, ASSETS + 1) @ exposures


def volatility(weights):
    return (weights @ exposures.T).norm(dim=1)


# %%
# The layer follows the network's scores as far as the rules allow. The small square term spreads
# the fund, so that the weights move smoothly with the scores.

w, scores = cp.Variable(ASSETS, nonneg=True), cp.Parameter(ASSETS)
rules = [cp.sum(w) == 1, w <= CAP, cp.norm(exposures.numpy() @ w) <= VOLATILITY]
problem = cp.Problem(cp.Maximize(scores @ w - cp.sum_squares(w)), rules)
layer = ConvexLayer(problem, parameters=[scores], variables=[w])

# %%
# Every model is the same network, trained for the return that it earns.


def train(allocate, penalty=0.0):
    torch.manual_seed(1)
    network = torch.nn.Sequential(
        torch.nn.Linear(SIGNALS, 32), torch.nn.Tanh(), torch.nn.Linear(32, ASSETS)
    )
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(STEPS):
        signals, _, returns = market(128)
        weights = allocate(network(signals))
        excess = (volatility(weights) - VOLATILITY).relu() + (weights - CAP).relu().sum(1)
        loss = (penalty * excess - (weights * returns).sum(1)).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return lambda signals: allocate(network(signals)).detach()


models = {
    "Softmax, weak penalty": train(lambda scores: scores.softmax(1), penalty=0.5),
    "Softmax, strong penalty": train(lambda scores: scores.softmax(1), penalty=10.0),
    "With the layer": train(lambda scores: layer(scores)[0]),
}

# %%
# Test them on a thousand new days.

signals, expected, _ = market(1000)
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), sharex=True, sharey=True, layout="constrained")
breaches = {}
for axis, (name, model) in zip(axes, models.items(), strict=True):
    weights = model(signals)
    risk, gain = volatility(weights), (weights * expected).sum(1)
    broken = (risk > VOLATILITY + 1e-6) | (weights.amax(1) > CAP + 1e-6)
    breaches[name] = broken.float().mean()
    axis.scatter(100 * risk[~broken], 100 * gain[~broken], s=5, label="within the rules")
    axis.scatter(100 * risk[broken], 100 * gain[broken], s=5, c="C3", label="breaks a rule")
    axis.axvline(100 * VOLATILITY, color="black", linewidth=0.8, linestyle="--")
    axis.set_title(f"{name}\nreturn {gain.mean():.1%}, breaches {breaches[name]:.1%}")
    axis.set_xlabel("volatility, %")
axes[0].set_ylabel("expected return, %")
axes[2].legend(markerscale=2, loc="lower right")
figure.savefig("portfolio.png", dpi=130)
