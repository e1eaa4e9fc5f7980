"""A stretch of a channel that can be averaged over any times, whatever its clock."""

from functools import cached_property
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

_LONGEST_STEP = 32  # frames; a longer pause between two samples is shortened to this
_FEW_TICKS = 8  # of the logger; a shorter pause is taken for lost samples


class Curve:
    """Two or more valid samples. Each stands for the time that is nearer to it than to others.

    But over a long pause it holds until just before the next, as in a historian that logs a value
    only when it changes.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.x, self.y = x, y
        steps = np.diff(x)
        some = steps[:: 1 + len(x) // 10_000]
        # The logger's tick, and the usual time between samples.
        tick, usual = np.quantile(some[some > 0], [0.1, 0.5]).tolist() if some.any() else (1, 1)
        self.step: float = min(usual, 4 * tick)
        before = np.where(steps > _FEW_TICKS * tick, tick, steps / 2)
        self._borders = np.concatenate([x[:1], x[1:] - before, x[-1:]])
        self._level = float(np.median(y[:: 1 + len(y) // 1000]))  # keeps the sums' digits
        self._integral = np.append(0, np.cumsum((y - self._level) * np.diff(self._borders)))
        self._frames: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def quantum(self) -> float:
        """The least change of value: the last digit, if the values are rounded."""
        changes = np.abs(np.diff(self.y))
        return float(changes.min(where=changes > 0, initial=np.inf))

    def folded(self, about: float | None) -> "Curve":
        """Its distance from a level, if one is given: the strength of a vibration, or of a move."""
        return self if about is None else Curve(self.x, np.abs(self.y - about))

    def means(self, edges: np.ndarray) -> np.ndarray:
        """Between neighbours along the last axis. Beyond its ends the curve stays as it is."""
        integral = np.interp(edges, self._borders, self._integral)
        integral += np.minimum(edges - self.x[0], 0) * (self.y[0] - self._level)
        integral += np.maximum(edges - self.x[-1], 0) * (self.y[-1] - self._level)
        return self._level + np.diff(integral) / np.diff(edges)

    def around(self, times: np.ndarray, width: float) -> np.ndarray:
        """Means over `width`. Where that is the step, they join the samples by lines."""
        return self.means(np.stack([times - width / 2, times + width / 2], -1))[..., 0]

    def frames(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Times and means of equal frames. Gaps are closed, or a year off would fill the memory."""
        if width not in self._frames:
            steps = np.diff(self._borders)
            if steps.max() <= _LONGEST_STEP * width:
                edges = np.arange(self._borders[1], self.x[-1], width)
            else:
                busy = np.append(0, np.cumsum(np.minimum(steps, _LONGEST_STEP * width)))
                edges = np.interp(np.arange(busy[1], busy[-1], width), busy, self._borders)
            self._frames[width] = (edges[1:] + edges[:-1]) / 2, self.means(edges)
        return self._frames[width]


def liveliest(spreads: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` stretches from all over a record, passing over those in which it idles."""
    lively = np.flatnonzero(spreads >= 0.2 * np.quantile(spreads, 0.95))
    return np.unique(lively[np.linspace(0, len(lively) - 1, count).round().astype(int)])


def running_median(y: np.ndarray, size: int, mode: Literal["reflect", "symmetric"]) -> np.ndarray:
    """Padded by numpy, since scipy reads beyond an array that is much shorter than the window."""
    return median_filter(np.pad(y, size // 2, mode), size)[size // 2 :][: len(y)]
