"""Trains a rival that has weights of its own."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..examples import Batch, Examples, count, take

Rival = TypeVar("Rival", bound=nn.Module)


def train_rival(
    rival: Rival,
    loss: Callable[[Rival, Batch], Tensor],
    data: Examples,
    steps: int,
    rate: float,
    clip: float = math.inf,
) -> Rival:
    """Adam along a cosine, on batches of the recipe's own size, with gradients cut to `clip`."""
    train, order = data.sets["train"], torch.Generator().manual_seed(data.seed)
    optimizer = torch.optim.Adam(rival.double().parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))
    for rows in torch.randint(count(train), (steps, data.batch_size), generator=order):
        optimizer.zero_grad()
        loss(rival, take(train, rows)).mean().backward()
        nn.utils.clip_grad_norm_(rival.parameters(), clip)
        optimizer.step()
        schedule.step()
    return rival.eval()
