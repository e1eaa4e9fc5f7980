"""Sliding least-squares factors on any sample times, at a cost that the support does not change.

Running sums of powers lose their digits, and taking a sample out of a factorisation is
unstable. So every `support`-th sample is an anchor, and each window holds exactly one. Givens
rotations grow one factor leftwards from the anchor and one rightwards, and a window is the
merge of two of these. No sample outside a window touches its result.
"""

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.paper.coupling import rotate_in
from cnflow.paper.window import Side, Window


def sliding_sides(x: np.ndarray, y: np.ndarray, weight: np.ndarray, window: Window) -> list[Side]:
    """Both sides of every point; each sample's row is scaled by `weight`, 0 if it is missing."""
    left, right = window.support
    between = (x[left - 1 : -right] + x[left : len(x) - right + 1]) / 2
    sides, size = [], window.terms + 1
    for part, support in [(slice(-right), left), (slice(left, None), right)]:
        factors, scratch = np.zeros((size, size, len(between))), np.empty((support + 3, size, size))
        _slide(x[part], y[part], weight[part], between, factors, scratch)
        sides.append(Side(factors[:-1, :-1], factors[:-1, -1], factors[-1, -1].copy()))
    return sides


@kernel
def _slide(
    x: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    origin: np.ndarray,
    factors: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """For samples i to i + support − 1, the triangular factor of [V y], with V about origin[i].

    The corner element holds the residual sum of squares, and not its root.
    """
    running, merged, row, leftwards = scratch[0], scratch[1], scratch[2, 0], scratch[3:]
    support, size, points = len(leftwards), len(row), len(origin)
    terms = size - 1
    for first in range(0, points, support):
        anchor = first + support - 1
        running[:] = 0
        for i in range(anchor, first - 1, -1):
            _add_sample(running, row, x[i] - x[anchor], y[i], weight[i])
            for j in range(size):
                for k in range(size):
                    leftwards[i - first, j, k] = running[j, k]
        running[:] = 0
        for i in range(first, min(first + support, points)):
            newest = i + support - 1
            if newest > anchor:
                _add_sample(running, row, x[newest] - x[anchor], y[newest], weight[newest])
            for j in range(size):
                for k in range(size):
                    merged[j, k] = leftwards[i - first, j, k]
            merged[terms, terms] += running[terms, terms]
            for j in range(terms):
                for k in range(size):
                    row[k] = running[j, k]
                rotate_in(merged, row, terms)
            # Move the origin: after pass p, column k holds uᵏ⁻ᵖ (u + shift)ᵖ.
            shift = x[anchor] - origin[i]
            for p in range(1, terms):
                for k in range(terms - 1, p - 1, -1):
                    for j in range(k):
                        merged[j, k] += shift * merged[j, k - 1]
            for j in range(size):
                for k in range(j, size):
                    factors[j, k, i] = merged[j, k]


@inner
def _add_sample(factor: np.ndarray, row: np.ndarray, u: float, y: float, weight: float) -> None:
    if weight > 0:
        row[0] = weight
        for k in range(1, len(row) - 1):
            row[k] = row[k - 1] * u
        row[-1] = weight * y
        rotate_in(factor, row, len(row) - 1)
