"""Random pairs s in K and y in K* with s'y = 0, and tangents along which they stay such pairs.

Nothing here projects, so the pairs are independent of the package's cones. Every array has a
leading axis of directions, and carries its derivative along each in its imaginary part (the
complex step), so only analytic operations may touch it.
"""

import numpy as np

STEP = 1e-30


class Dice:
    """Random numbers that come with random tangents."""

    def __init__(self, rng, directions):
        self.rng, self.directions = rng, directions

    def normal(self, *shape):
        tangents = self.rng.standard_normal((self.directions, *shape))
        return self.rng.standard_normal(shape) + 1j * STEP * tangents

    def positive(self, *shape):
        return np.exp(0.4 * self.normal(*shape))


def _join(*parts):
    return np.concatenate(parts, axis=-1)


def _second_order(dice, size):
    u = dice.normal(size - 1)
    norm = np.sqrt((u * u).sum(-1, keepdims=True))
    axis = np.eye(size)[0]
    return _join(norm, u) / norm, _join(norm, -u) / norm, axis, axis


def _exponential(dice):
    ratio = 0.8 * dice.normal(1)
    one, zero = np.ones_like(ratio), np.zeros_like(ratio)
    s, y = _join(ratio, one, np.exp(ratio)), _join(-one, ratio - 1, np.exp(-ratio))
    match dice.rng.integers(8):  # the flat parts of the boundary
        case 0:
            s, y = _join(-one, zero, dice.positive(1)), _join(zero, one, zero)
        case 1:
            s, y = _join(-one, zero, zero), _join(zero, dice.positive(1), one)
    return s, y, np.array([-1.0, 1, 1]), np.array([-1.0, 1, 1])


def _power(dice, alpha):
    first, second = dice.positive(1), dice.positive(1)
    mean = dice.rng.choice([-1, 1]) * first**alpha * second ** (1 - alpha)
    s, y = _join(first, second, mean), _join(alpha / first, (1 - alpha) / second, -1 / mean)
    return s, y, np.array([1.0, 1, 0]), np.array([1.0, 1, 0])


def _place(dice, boundary, state):
    """From a boundary pair and an inner point of each cone, a pair in the given state."""
    s, y, inside, dual_inside = boundary
    s, y = s * dice.positive(1), y * dice.positive(1)
    match state or dice.rng.choice(["slack", "tight", "boundary"], p=[0.2, 0.15, 0.65]):
        case "slack":
            return _loosen(dice, s + inside), 0 * y
        case "tight":
            return 0 * s, _loosen(dice, y + dual_inside)
    return s, y


def _loosen(dice, point):
    """An inner point may move in any direction."""
    return point.real + 1j * dice.normal(point.shape[-1]).imag


def _semidefinite(dice, side, state):
    skew = dice.normal(side, side) / 2
    skew = skew - skew.swapaxes(-1, -2)
    rotation = np.linalg.solve(np.eye(side) + skew, np.eye(side) - skew)
    rank = {"slack": side, "tight": 0}.get(state, dice.rng.integers(side + 1))
    rows, columns = np.triu_indices(side)

    def triangle(kept):
        matrix = (rotation * (kept * dice.positive(side))[:, None]) @ rotation.swapaxes(-1, -2)
        return matrix[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))

    return triangle(np.arange(side) < rank), triangle(np.arange(side) >= rank)


def complementary_pair(dice, cones, active=0, state=None):
    """Strictly complementary s and y, of shape (directions, m), with `active` tight inequalities.

    The state "slack" puts s inside every cone, and "tight" puts y inside every dual cone.
    """
    active = {"slack": 0, "tight": cones.nonnegative}.get(state, active)
    tight = dice.rng.permutation(cones.nonnegative) < active
    free, size = dice.normal(cones.zero), dice.positive(cones.nonnegative)
    pairs = [(0 * free, free), (size * ~tight, size * tight)]
    pairs += [_place(dice, _second_order(dice, size), state) for size in cones.second_order]
    pairs += [_semidefinite(dice, side, state) for side in cones.semidefinite]
    pairs += [_place(dice, _exponential(dice), state) for _ in range(cones.exponential)]
    pairs += [_place(dice, _power(dice, alpha), state) for alpha in cones.power]
    s, y = zip(*pairs, strict=True)
    return _join(*s), _join(*y)
