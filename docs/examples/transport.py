"""
Matching by optimal transport
=============================

Two cameras see the same eight objects, in different orders and with different distortions. A
network scores each pair of sightings. With a softmax, each sighting picks its partner alone, and
two may pick the same one. An optimal transport layer knows that every partner is taken exactly
once, so the clear pairs settle the doubtful ones.

![Matches by a softmax and by optimal transport](../pictures/transport.png)
"""

# %%
# The second camera mixes an object's features in a way that the network has to learn.

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

from optlayers import ConvexLayer

# mkdocs_gallery_thumbnail_path = "pictures/transport.png"
STEPS = 150
OBJECTS, FEATURES = 8, 4

torch.manual_seed(0)
distortion = torch.linalg.qr(torch.randn(FEATURES, FEATURES)).Q


def scenes(count):
    """Object i is row i of both views. Neither model can use that: both ignore the order."""
    first = torch.randn(count, OBJECTS, FEATURES)
    return first, first @ distortion + 0.6 * torch.randn_like(first)


# %%
# A softmax over each row solves this same problem without the constraint on the columns. Any
# other rule, such as a pair that must not match, would be one more line.

plan, cost = cp.Variable((OBJECTS, OBJECTS)), cp.Parameter((OBJECTS, OBJECTS))
objective = cp.Minimize(cp.sum(cp.multiply(cost, plan) - cp.entr(plan)))
problem = cp.Problem(objective, [cp.sum(plan, axis=1) == 1, cp.sum(plan, axis=0) == 1])
layer = ConvexLayer(problem, parameters=[cost], variables=[plan])

# %%
# Both models learn to give the true partner a high probability.


def train(match):
    torch.manual_seed(1)
    embed = torch.nn.Linear(FEATURES, 2 * FEATURES), torch.nn.Linear(FEATURES, 2 * FEATURES)
    optimizer = torch.optim.Adam(torch.nn.ModuleList(embed).parameters(), lr=0.02)

    def model(first, second):
        return match(torch.cdist(embed[0](first), embed[1](second)).square())

    for _ in range(STEPS):
        right_pairs = model(*scenes(16)).diagonal(dim1=1, dim2=2)
        optimizer.zero_grad()
        (-(right_pairs + 1e-3).log().mean()).backward()
        optimizer.step()
    return model


models = {
    "Softmax": train(lambda cost: (-cost).softmax(2)),
    "With the layer": train(lambda cost: layer(cost)[0]),
}

# %%
# Score them on 500 new scenes, and draw the first. The right matches lie on the diagonal, and a
# red cross marks a wrong one.

test = scenes(500)
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
accuracy = {}
for axis, (name, model) in zip(axes[:2], models.items(), strict=True):
    with torch.no_grad():
        plans = model(*test)
    choices = plans.argmax(2)
    right = choices == torch.arange(OBJECTS)
    accuracy[name] = 100 * right.float().mean().item()
    axis.imshow(plans[0], cmap="Blues", vmin=0, vmax=1)
    axis.plot(choices[0][~right[0]], (~right[0]).nonzero(), "C3x", markersize=12, mew=3)
    axis.set(title=name, xlabel="second camera", ylabel="first camera", xticks=[], yticks=[])
axes[2].bar_label(axes[2].bar(accuracy.keys(), accuracy.values(), color=["C3", "C0"]), fmt="%.0f%%")
axes[2].set(title="Right matches, all scenes", ylim=(0, 100), yticks=[])
figure.savefig("transport.png", dpi=130)
