"""
A shortest path, learned with smoothing
=======================================

We see coloured maps and the routes that a traveller took across them, but never what each kind
of ground costs. A network guesses the costs, and a layer finds the shortest path. That is a linear
program, whose exact gradient is zero, so the network learns nothing from it. With
[`smoothing`](../smoothing.md), the layer still returns true shortest paths, and the network learns.

![Routes found with the exact and the smoothed gradient](../pictures/shortest_path.png)
"""

# %%
# A route is one unit of flow from the top left cell to the bottom right one, moving right or
# down. It pays for each cell that it visits.

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch

from optlayers import ConvexLayer

# mkdocs_gallery_thumbnail_path = "pictures/shortest_path.png"
STEPS = 40
SIDE = 8

right = cp.Variable((SIDE, SIDE - 1), nonneg=True)
down = cp.Variable((SIDE - 1, SIDE), nonneg=True)
visits, cost = cp.Variable((SIDE, SIDE)), cp.Parameter((SIDE, SIDE))

before, after = np.eye(SIDE - 1, SIDE), np.eye(SIDE - 1, SIDE, k=1)  # an edge's two cells
source = np.zeros((SIDE, SIDE))
source[0, 0] = 1
flow = [
    visits == right @ after + after.T @ down + source,  # what enters a cell
    visits == right @ before + before.T @ down + np.flip(source),  # what leaves it
]
problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, visits))), flow)

exact = ConvexLayer(problem, parameters=[cost], variables=[visits])
smoothed = ConvexLayer(problem, parameters=[cost], variables=[visits], smoothing=0.1)

# %%
# The maps have grass, sand, forest and water.

COLOURS = torch.tensor([[0.6, 0.8, 0.4], [0.9, 0.8, 0.55], [0.15, 0.45, 0.25], [0.3, 0.55, 0.85]])
TRUE_COSTS = torch.tensor([1.0, 2.3, 4.1, 8.7])


def maps(count):
    ground = torch.randint(4, (count, SIDE, SIDE))
    true_costs = TRUE_COSTS[ground] + 0.01 * torch.rand(ground.shape)  # the noise breaks ties
    return COLOURS[ground] + 0.02 * torch.randn(*ground.shape, 3), true_costs


torch.manual_seed(0)
test_maps, test_costs = maps(128)
(test_routes,) = exact(test_costs)

# %%
# The loss compares routes alone. The true costs serve only to make the examples and the score.


def train(layer):
    torch.manual_seed(1)
    network = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    excess = {}
    for step in range(STEPS + 1):
        if step % 5 == 0:
            with torch.no_grad():
                (found,) = layer(network(test_maps)[..., 0])
            excess[step] = 100 * ((found * test_costs).sum() / (test_routes * test_costs).sum() - 1)
        pictures, true_costs = maps(16)
        (routes,) = layer(network(pictures)[..., 0])
        optimizer.zero_grad()
        (routes - exact(true_costs)[0]).square().mean().backward()
        optimizer.step()
    return excess, found


with warnings.catch_warnings(action="ignore"):  # the layer warns that its gradient is zero
    results = {"Exact gradient": train(exact)}
results["With smoothing"] = train(smoothed)

# %%
# Draw the learning curves, and both routes on one new map, over the traveller's in white.

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axis, colour, (name, (excess, found)) in zip(
    axes[1:], ["C3", "C0"], results.items(), strict=True
):
    axes[0].plot(excess.keys(), excess.values(), color=colour, label=name)
    axis.imshow(test_maps[0].clamp(0, 1))
    axis.plot(*(test_routes[0] > 0.5).nonzero().flip(1).T, color="white", linewidth=9)
    axis.plot(*(found[0] > 0.5).nonzero().flip(1).T, color=colour, linewidth=3)
    axis.set(title=name, xticks=[], yticks=[])
axes[0].set(xlabel="training step", ylabel="cost above the best route, %", ylim=0)
axes[0].legend(loc="center right")
figure.savefig("shortest_path.png", dpi=130)
