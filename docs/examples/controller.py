"""
A controller, learned in a rollout
==================================

Noise pushes a linear system about, and its motors are weak. The textbook controller (the linear
quadratic regulator, LQR) knows nothing of their limit, so its commands get clipped. Here the
controller is a layer that picks the best command *within* the limit. We simulate it for 25 steps,
and the gradient of the total cost flows back through all 25 solves.

![The cost of three controllers during training](../pictures/controller.png)

The gain depends on the system: on some, the three nearly tie. The idea is from Agrawal, Barratt,
Boyd and Stellato, "Learning Convex Optimization Control Policies" (2020).
"""

# %%
# The system is x' = Ax + Bu + noise, and each step costs ‖x‖² + ‖u‖².

import cvxpy as cp
import matplotlib.pyplot as plt
import scipy.linalg
import torch

from optlayers import ConvexLayer

# mkdocs_gallery_thumbnail_path = "pictures/controller.png"
STEPS = 60
STATES, MOTORS, LIMIT, HORIZON = 8, 4, 0.1, 25

torch.manual_seed(0)
A = torch.randn(STATES, STATES)
A /= torch.linalg.eigvals(A).abs().max()
B = torch.randn(STATES, MOTORS)


def rollout(policy, noise):
    state, cost = noise[0], 0.0
    for push in noise[1:]:
        command = policy(state)
        state = state @ A.T + command @ B.T + push
        cost = cost + state.square().sum(1) + command.square().sum(1)
    return cost.mean() / HORIZON


# %%
# The layer minimizes the command's cost plus ‖R x'‖², a guess at all future costs. We learn R,
# starting from the one that is best for motors without a limit.

u, x, R = cp.Variable(MOTORS), cp.Parameter(STATES), cp.Parameter((STATES, STATES))
future = cp.sum_squares(R @ (A.numpy() @ x + B.numpy() @ u))
problem = cp.Problem(cp.Minimize(cp.sum_squares(u) + future), [u >= -LIMIT, u <= LIMIT])
layer = ConvexLayer(problem, parameters=[x, R], variables=[u])

P = scipy.linalg.solve_discrete_are(A, B, torch.eye(STATES), torch.eye(MOTORS))
P = torch.tensor(P, dtype=torch.float32)
root = torch.nn.Parameter(torch.linalg.cholesky(P).T.contiguous())

# %%
# The rivals are the clipped LQR, and a network that learns to correct it.

gain = torch.linalg.solve(torch.eye(MOTORS) + B.T @ P @ B, B.T @ P @ A)
network = torch.nn.Sequential(
    torch.nn.Linear(STATES, 64), torch.nn.Tanh(), torch.nn.Linear(64, MOTORS)
)
torch.nn.init.zeros_(network[2].weight)  # so that it starts as the LQR
torch.nn.init.zeros_(network[2].bias)


def clipped(state, correction=0.0):
    return (correction - state @ gain.T).clamp(-LIMIT, LIMIT)


unseen = 0.5 * torch.randn(HORIZON + 1, 256, STATES)


def train(policy, weights, learning_rate):
    torch.manual_seed(1)
    optimizer = torch.optim.Adam(weights, lr=learning_rate)
    costs = {}
    for step in range(STEPS + 1):
        if step % 5 == 0:
            with torch.no_grad():
                costs[step] = rollout(policy, unseen).item()
        optimizer.zero_grad()
        rollout(policy, 0.5 * torch.randn(HORIZON + 1, 32, STATES)).backward()
        optimizer.step()
    return costs


with_layer = train(lambda state: layer(state, root)[0], [root], 0.05)
with_network = train(lambda state: clipped(state, network(state)), network.parameters(), 0.002)

# %%
# Compare their costs on noise that none was trained on.

figure, axis = plt.subplots(figsize=(9, 3.4), layout="constrained")
axis.axhline(rollout(clipped, unseen), color="gray", linestyle="--", label="clipped LQR")
axis.plot(with_network.keys(), with_network.values(), "C3.-", label="LQR and a network")
axis.plot(with_layer.keys(), with_layer.values(), "C0.-", label="the layer")
axis.set(xlabel="training step", ylabel="mean cost of a step")
axis.legend()
figure.savefig("controller.png", dpi=130)
