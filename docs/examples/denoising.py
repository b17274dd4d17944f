"""
Denoising in a LightningModule
==============================

A layer is an ordinary module, so Lightning needs nothing special. This one removes noise from
signals that are flat but for a few jumps. The problem itself says "prefer few jumps", which leaves
one number to learn: how strongly. Four examples are enough for that. A convolutional network has
to learn the whole idea from the same four, and does worse on new signals.

![A signal denoised by a network and by the layer](../pictures/denoising.png)
"""

# %%
# The layer is *total variation* denoising: stay near the measurements, and pay for each jump.

import cvxpy as cp
import lightning
import matplotlib.pyplot as plt
import torch

from optlayers import ConvexLayer

# mkdocs_gallery_thumbnail_path = "pictures/denoising.png"
STEPS = 150
LENGTH = 100


class TotalVariation(torch.nn.Module):
    def __init__(self):
        super().__init__()
        x, noisy, strength = cp.Variable(LENGTH), cp.Parameter(LENGTH), cp.Parameter(nonneg=True)
        objective = cp.Minimize(cp.sum_squares(x - noisy) + strength * cp.tv(x))
        self.layer = ConvexLayer(cp.Problem(objective), [noisy, strength], [x])
        self.log_strength = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, noisy):
        return self.layer(noisy, self.log_strength.exp())[0]


class Convolutional(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.correction = torch.nn.Sequential(
            torch.nn.Conv1d(1, 16, 9, padding="same", padding_mode="replicate"),
            torch.nn.ReLU(),
            torch.nn.Conv1d(16, 1, 9, padding="same", padding_mode="replicate"),
        )

    def forward(self, noisy):
        return noisy + self.correction(noisy[:, None])[:, 0]


# %%
# The same `LightningModule` trains either model.


class Denoiser(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch):
        noisy, clean = batch
        return (self.model(noisy) - clean).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def signals(count):
    jumps = torch.randn(count, LENGTH) * (torch.rand(count, LENGTH) < 0.05)
    clean = jumps.cumsum(1) - jumps.cumsum(1).mean(1, keepdim=True)
    return clean + 0.3 * torch.randn_like(clean), clean


torch.manual_seed(0)
examples = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*signals(4)), batch_size=4)
models = {"A convolutional network": Convolutional(), "The layer": TotalVariation()}
for model in models.values():
    trainer = lightning.Trainer(
        max_epochs=STEPS, accelerator="cpu", logger=False, enable_checkpointing=False
    )
    trainer.fit(Denoiser(model), examples)

# %%
# Score them on 200 new signals, and draw one with a typical number of jumps.

noisy, clean = signals(200)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
errors, shown = {}, (clean.diff() != 0).sum(1).median(0).indices
for axis, colour, (name, model) in zip(axes, ["C3", "C0"], models.items(), strict=True):
    with torch.no_grad():
        denoised = model(noisy)
    errors[name] = (denoised - clean).square().mean().sqrt()
    axis.plot(noisy[shown], ".", color="0.7", label="measured")
    axis.plot(clean[shown], color="black", linewidth=1, label="true")
    axis.plot(denoised[shown], color=colour, linewidth=2, label="denoised")
    axis.set_title(f"{name}\nroot mean square error {errors[name]:.3f}")
    axis.legend()
figure.savefig("denoising.png", dpi=130)
