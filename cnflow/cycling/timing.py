"""When each role comes in each cycle: where the typical shape round it fits the samples best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from cnflow.cycling.curve import Curve
from cnflow.cycling.typical import Typical

_OF_A_PHASE, _OF_THE_SPAN = 0.6, 0.1  # the most that a role's window takes on each side
_LEEWAY = 2  # frames, by which the alignment may be wrong
_LEAST_FIT, _SURE_FIT, _TIE = 0.5, 0.8, 0.03  # correlations with the typical shape
_LEAST_GAIN = 0.15


class Timing(NamedTuple):
    times: np.ndarray  # as expected, where the role is missing
    gains: np.ndarray  # its size over the typical one
    fits: np.ndarray  # correlations with the typical shape; 0 where the role is missing


def role_timings(
    curve: Curve, typical: Typical, starts: np.ndarray, delays: np.ndarray
) -> Iterator[Timing]:
    """Each role is sought its usual time after the last, and where the alignment has put it."""
    outline, leeway = typical.outline, _LEEWAY * typical.frame
    steps = np.abs(np.diff(outline, prepend=outline[0], append=outline[-1]))
    latest, usual = starts, 0.0
    for i, role in enumerate(typical.roles):
        # Of the frames nearby the steepest counts, for a flat one may have been drawn out.
        near = (int(role.time / typical.frame) + np.array([0, -1, 1])).clip(0, len(outline) - 1)
        aligned = starts + role.time + delays[:, near[(steps[near] + steps[near + 1]).argmax()]]
        punctual = latest + role.time - usual
        best = timing(curve, typical, i, aligned, leeway)
        if len(rows := np.flatnonzero(np.abs(aligned - punctual) > leeway)):
            other = timing(curve, typical, i, punctual[rows], leeway)
            alike = (
                np.abs(np.log(other.gains.clip(1e-3)))
                < np.abs(np.log(best.gains[rows].clip(1e-3))) + 0.3
            )
            better = (other.fits > np.maximum(best.fits[rows] - _TIE, _SURE_FIT)) & alike
            for column, values in zip(best, other, strict=True):
                column[rows[better]] = values[better]
        latest, usual = best.times, role.time
        yield best


def timing(
    curve: Curve, typical: Typical, index: int, expected: np.ndarray, leeway: float
) -> Timing:
    """Level and size are free, so that the time is that of the shape alone."""
    role, width = typical.roles[index], typical.width
    others = [-np.inf, *(each.time for each in typical.roles), typical.span]
    rooms = np.array([role.time - others[index], others[index + 2] - role.time])
    reach = np.minimum(_OF_A_PHASE * rooms, _OF_THE_SPAN * typical.span) / width
    before, after = np.maximum(reach, 2).astype(int) + 1
    shifts = int(leeway / width) + 2
    # The shape is read at its own points, and the cycle at as many more as it may be shifted by.
    nearest = typical.first + width * round((role.time - typical.first) / width)
    shape = typical.curve.around(nearest + width * np.arange(-before, after + 1), width)
    shape -= shape.mean()
    edges = nearest - role.time + width * (np.arange(-before - shifts, after + shifts + 2) - 0.5)
    rows = curve.means(expected[:, None] + edges)
    rows -= rows.mean(1, keepdims=True)

    def slid(weights: np.ndarray) -> np.ndarray:
        return toeplitz(np.append(weights, np.zeros(2 * shifts)), np.zeros(2 * shifts + 1))

    box, energy = slid(np.ones(len(shape))), shape @ shape + 1e-300
    products = rows @ slid(shape)
    spreads = rows**2 @ box - (rows @ box) ** 2 / len(shape)
    # Correlations, but lower for a faint ripple that happens to have the same shape.
    fits = products / np.sqrt(energy) / np.sqrt(np.maximum(spreads, 0.01 * energy))
    each, best = np.arange(len(rows)), 1 + fits[:, 1:-1].argmax(1)
    left, top, right = (fits[each, best + k] for k in (-1, 0, 1))
    fraction = ((right - left) / (2 * np.maximum(2 * top - left - right, 1e-12))).clip(-1, 1)
    gains = products[each, best] + np.abs(fraction) * (
        products[each, best + np.sign(fraction).astype(int)] - products[each, best]
    )
    gains /= energy
    found = (top > _LEAST_FIT) & (gains > _LEAST_GAIN) & (np.abs(fraction) < 1)
    return Timing(expected + found * (best - shifts + fraction) * width, gains, top * found)
