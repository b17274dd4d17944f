"""
A safety filter
===============

A network learns to steer a robot to its goal, past three obstacles. On its own it learns from a
penalty, so it must crash in order to learn, and it still clips an obstacle now and then. A layer
after the network changes each command as little as safety requires. That robot never crashes,
even before it is trained, and the network learns through the filter.

![Paths of a robot without and with the filter](../pictures/safety_filter.png)
"""

# %%
# The robot is a point, and the network commands its velocity.

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

from optlayers import ConvexLayer

# mkdocs_gallery_thumbnail_path = "pictures/safety_filter.png"
STEPS = 60
HORIZON, TICK = 30, 0.2
CENTRES = torch.tensor([[-0.9, 0.75], [-0.6, -0.9], [0.8, 0.0]])
RADII = torch.tensor([0.55, 0.55, 0.5])
GOAL = torch.tensor([2.2, 0.0])


def clearance(position):
    return (position[..., None, :] - CENTRES).norm(dim=-1) - RADII


def starts(count):
    return torch.tensor([-2.6, -1.6]) + torch.rand(count, 2) * torch.tensor([0.4, 3.2])


# %%
# The filter is a *control barrier function*: in one tick, the robot may close at most half of
# its gap to each obstacle. Standing still always obeys that, so every sample is feasible.

velocity, wanted = cp.Variable(2), cp.Parameter(2)
outward, gap = cp.Parameter((3, 2)), cp.Parameter(3)
barrier = TICK * outward @ velocity >= -gap / 2
problem = cp.Problem(cp.Minimize(cp.sum_squares(velocity - wanted)), [barrier])
layer = ConvexLayer(problem, parameters=[wanted, outward, gap], variables=[velocity])


def filtered(command, position):
    away = torch.nn.functional.normalize(position[:, None] - CENTRES, dim=-1)
    return layer(command, away, clearance(position) - 0.02)[0]  # with a margin


def unfiltered(command, position):
    return command


# %%
# Both robots have the same network and the same loss: the distance from the goal, plus a penalty
# for being in or near an obstacle.


def drive(network, guard, position):
    path = [position]
    for _ in range(HORIZON):
        command = (GOAL - position + network(position)).tanh()
        position = position + TICK * guard(command, position)
        path.append(position)
    return torch.stack(path)


def crashes(paths):
    return int((clearance(paths) < 0).any(2).any(0).sum())


def train(guard):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 2))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    crashed = 0
    for _ in range(STEPS):
        paths = drive(network, guard, starts(32))
        crashed += crashes(paths)
        penalty = (0.02 - clearance(paths)).relu().sum(2)
        optimizer.zero_grad()
        ((paths - GOAL).norm(dim=2) + 10 * penalty).mean().backward()
        optimizer.step()
    with torch.no_grad():
        return drive(network, guard, starts(60)), crashed


results = {"A network alone": train(unfiltered), "With the layer": train(filtered)}

# %%
# Draw sixty new trips of each trained robot. A red one enters an obstacle.

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for axis, (name, (paths, crashed)) in zip(axes, results.items(), strict=True):
    for centre, radius in zip(CENTRES.tolist(), RADII.tolist(), strict=True):
        axis.add_patch(plt.Circle(centre, radius, color="0.8"))
    for path in paths.split(1, dim=1):
        axis.plot(*path[:, 0].T, color="C3" if crashes(path) else "C0", linewidth=0.8)
    axis.plot(*GOAL, "k*", markersize=14)
    axis.set_title(f"{name}\n{crashed} crashes in training, {crashes(paths)} in these 60 trips")
    axis.set(aspect="equal", xticks=[], yticks=[])
figure.savefig("safety_filter.png", dpi=130)
