"""The few points that a picture needs of a curve, hiding no spike and bridging no gap."""

import numpy as np
from scipy.interpolate import BSpline

# A line is broken where the pause between valid samples is this many times the longer of the
# pauses beside it, and wide enough to see.
_GAP = 5


def envelope(x: np.ndarray, y: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The first, lowest, highest and last of the valid samples in each of `columns` equal
    stretches of time, which draw the same pixels as all of them would. NaN marks a gap.
    """
    if len(x) < 2:
        return x, y
    kept = np.arange(len(x))
    if len(x) > 4 * columns:
        starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], columns, endpoint=False)))
        ends = np.append(starts[1:], len(x))
        extremes = [
            (a + y[a:b].argmin(), a + y[a:b].argmax()) for a, b in zip(starts, ends, strict=True)
        ]
        kept = np.unique(np.concatenate([starts, ends - 1, np.ravel(extremes)]))
    earlier, pause, later = (
        x[np.clip(kept + shift, 0, len(x) - 1)] - x[np.clip(kept + shift - 1, 0, len(x) - 1)]
        for shift in (-1, 0, 1)
    )
    beside = np.maximum(earlier, later)
    visible = pause > (x[-1] - x[0]) / columns
    gaps = np.flatnonzero(visible & (pause > _GAP * beside) & (beside > 0))
    return np.insert(x[kept], gaps, x[kept[gaps]]), np.insert(y[kept], gaps, np.nan)


def spline_outline(model: BSpline, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Even points, and one just before and at each knot, so that steps and corners stay sharp."""
    grid = np.linspace(model.t[0], model.t[-1], points)
    x = np.union1d(grid, [model.t, np.nextafter(model.t, -np.inf)])[1:]
    return x, model(x)
