"""The one criterion by which the explanations of a window compete: misfit plus prices."""

import numpy as np

from cnflow.compiled import inner
from cnflow.core.compete import HIGHEST, KINK, KINK_CURVE, LOWEST, SHAPES, STEP_KINK

# In chi-square. Between knots, a further term must clearly pay for itself.
DEGREE_PRICE = 8.0
SECOND_JUMP_PRICE = 16.0
_SLIGHT_STEP = 0.05  # of the effect of the corner at which it lies


@inner
def parameters(shape: int, degree: int) -> int:
    """The background's coefficients, the jumps and the place."""
    return degree + 3 + HIGHEST[shape] - LOWEST[shape]


@inner
def left_over(fits: np.ndarray, squares: np.ndarray, top: int, count: int) -> float:
    """The residual variance of the most flexible knot."""
    gain = 0.0
    for shape in range(SHAPES):
        gain = max(gain, fits[top, shape].gain)
    return (squares[top] - gain) / max(count - top - 5, 2)


@inner
def cheapest(
    fits: np.ndarray, squares: np.ndarray, top: int, count: int, variance: float
) -> tuple[int, int]:
    """The best shape, or -1, and the degree of its background."""
    best, shape, degree = np.inf, -1, 0
    for d in range(top + 1):
        for s in range(SHAPES):
            if fits[d, s].gain < 0 or 2 * parameters(s, d) > max(count, 6):
                continue
            cost = (squares[d] - fits[d, s].gain) / variance + DEGREE_PRICE * d
            cost += SECOND_JUMP_PRICE * (HIGHEST[s] - LOWEST[s])
            if cost < best:
                best, shape, degree = cost, s, d
    if shape >= 0 and LOWEST[shape] == 0 < HIGHEST[shape] < degree:
        # A slight step only patches up the overshoot of a corner that no plain model describes.
        fit = fits[degree, shape]
        corner = abs(fit.highest) * (1 - fit.place**2) ** HIGHEST[shape]
        if abs(fit.lowest) < _SLIGHT_STEP * corner:
            shape = KINK if shape == STEP_KINK else KINK_CURVE
    return shape, degree
