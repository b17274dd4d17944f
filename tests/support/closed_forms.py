"""Compares a layer's outputs and gradients with a formula, each relative to its own size."""

import cvxpy as cp
import torch


def minimize(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def _size(batch):
    largest = batch.detach().reshape(len(batch), -1).abs().amax(1)
    return largest.reshape(-1, *[1] * (batch.ndim - 1))


def assert_follows(layer, formula, *inputs, tolerance=1e-6):
    """Each input is a batch, and the formula takes one sample. Gradients get 100 tolerances."""
    given = [v.clone().requires_grad_() for v in inputs]
    precise = [v.double().clone().requires_grad_() for v in inputs]
    exact = [torch.stack(parts) for parts in zip(*map(formula, *precise), strict=True)]
    found = [part.double() for part in layer(*given)]
    for ours, theirs in zip(found, exact, strict=True):
        assert ((ours - theirs).abs() <= tolerance * _size(theirs)).all()

    weights = [torch.randn_like(part) / _size(part) for part in exact]
    slopes = torch.autograd.grad(exact, precise, weights, materialize_grads=True)
    gradients = torch.autograd.grad(found, given, weights, materialize_grads=True)
    for v, ours, theirs in zip(precise, gradients, slopes, strict=True):
        floor = 1e-3 / (v if (v > 0).all() else _size(v))  # as a gradient may be zero
        assert ((ours - theirs).abs() <= 100 * tolerance * _size(theirs).maximum(floor)).all()
