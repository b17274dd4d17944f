"""Rivals with no layer: regressions from the measurements straight to the signal."""

from collections.abc import Iterator

import torch
from sklearn.kernel_ridge import KernelRidge
from torch import Tensor

from ..examples import Batch
from ..recipe import Policy

KERNEL_SAMPLES = 2000  # A kernel fit costs the cube of this.


def clipped_linear(train: Batch) -> Iterator[Policy]:
    """Ridge regressions of several strengths, clipped to the range of the training signals."""
    B, X = train["measurements"], train["signals"]
    centred = B - B.mean(0)
    gram, moments = centred.T @ centred, centred.T @ X
    for ridge in torch.logspace(-6, 1, 15) * (float(gram.diagonal().mean()) or 1):
        slopes = torch.linalg.solve(gram + ridge * torch.eye(len(gram)), moments)

        def policy(batch: Batch, slopes: Tensor = slopes) -> Tensor:
            return ((batch["measurements"] - B.mean(0)) @ slopes + X.mean(0)).clamp(*X.aminmax())

        yield policy


def kernel_ridge(train: Batch) -> Iterator[Policy]:
    """The same with Gaussian kernels of several widths."""
    B, X = train["measurements"][-KERNEL_SAMPLES:], train["signals"][-KERNEL_SAMPLES:]
    spread = float(B.var(0, correction=0).sum()) or 1
    for gamma in (0.05, 0.15, 0.5):
        for alpha in (0.003, 0.03, 0.3):
            fit = KernelRidge(alpha, kernel="rbf", gamma=gamma / spread)
            fit.fit(B.numpy(), (X - X.mean(0)).numpy())

            def policy(batch: Batch, fit: KernelRidge = fit) -> Tensor:
                change = torch.from_numpy(fit.predict(batch["measurements"].numpy()))
                return (X.mean(0) + change.reshape(-1, X.shape[1])).clamp(*X.aminmax())

            yield policy
