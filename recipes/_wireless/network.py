"""A graph network on the links, which treats them alike however they are numbered."""

import torch
from torch import Tensor, nn

from .classical import split

FEATURES = 7
PULL = 1.5  # what a nat of advantage adds to a logit in each layer, before any training


class LinkNetwork(nn.Module):
    """From gains over the noise to a logit z for each link, whose power is about sigmoid(z).

    Each layer revises the logits. It sees what each link gains and what it costs the others at the
    present powers, and the states of the links that disturb it and of those that it disturbs.
    Untrained, it raises the links that gain more than they cost, and lowers the rest.
    """

    def __init__(self, layers: int, width: int, ratio: float = 0.0) -> None:
        """Each link needs this signal to interference and noise `ratio`."""
        super().__init__()
        self.width, self.ratio = width, ratio
        self.hidden = nn.ModuleList(nn.Linear(FEATURES + 4 * width, width) for _ in range(layers))
        self.heads = nn.ModuleList(nn.Linear(FEATURES + width, 1) for _ in range(layers))
        for weight in self.heads.parameters():
            nn.init.zeros_(weight)

    def forward(self, gains: Tensor) -> Tensor:
        direct, cross = split(gains)
        edges = cross / (1 + cross)
        edges = split(edges - edges.mean((1, 2), keepdim=True))[1] * (5 / gains.shape[1])
        logits, state = torch.zeros_like(direct), direct.new_zeros(*direct.shape, self.width)
        for hidden, head in zip(self.hidden, self.heads, strict=True):
            powers = logits.sigmoid()
            features, advantage = self.features(direct, cross, powers)
            sent, everyone = state * powers[..., None], state.mean(1, keepdim=True).expand_as(state)
            seen = torch.cat([features, state, edges @ sent, edges.mT @ sent, everyone], 2)
            state = nn.functional.layer_norm(state + nn.functional.silu(hidden(seen)), [self.width])
            logits = logits + PULL * advantage + head(torch.cat([features, state], 2))[..., 0]
        return logits

    def features(self, direct: Tensor, cross: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and the advantage: the sum rate with a link on, less that with it off."""
        received = cross * powers[:, None]
        disturbance, signal = 1 + received.sum(2), (direct * powers)[..., None]
        without = (disturbance[..., None] - received).clamp(min=1)  # by receiver and absent link
        harm = ((signal / without).log1p() - (signal / (without + cross)).log1p()).sum(1)
        own = (direct / disturbance).log1p()
        needed = (self.ratio * disturbance / direct).tanh()
        advantage = (own - harm).asinh()
        features = direct.log1p(), disturbance.log(), own, harm, 3 * advantage, 2 * powers, needed
        return torch.stack(features, 2), advantage
