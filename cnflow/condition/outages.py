"""Sensors that repeat one value, or deliver none."""

import numpy as np

FROZEN, SILENT = "frozen", "silent"
_LONGER = 5  # times as long as any spell before
_FEWEST_SAMPLES, _FEWEST_RUNS, _FEWEST_VALUES = 24, 40, 6
_LIVELY = 0.03  # the share of its samples that differ from the one before


def frozen_spells(
    mean: np.ndarray, scatter: np.ndarray, samples: np.ndarray, changes: np.ndarray
) -> list[tuple[int, int]]:
    """Of windows in which a lively channel keeps one value for far longer than it ever did."""
    if not len(rows := np.flatnonzero(samples > 0)):
        return []
    mean, counts, still = mean[rows], samples[rows], ~(scatter[rows] > 0) & (changes[rows] <= 1)
    goes_on = np.append(False, (mean[1:] == mean[:-1]) & still[1:] & still[:-1])
    firsts = np.flatnonzero(~goes_on)
    stops = np.append(firsts[1:], len(rows))
    # Within a window that is not still, a run is as long as the mean one there.
    lengths = np.add.reduceat(counts / np.where(still, 1, changes[rows] + 1), firsts)
    seen, moves = np.cumsum(counts), np.cumsum(changes[rows])
    spells, usual = [], np.ones(len(firsts), bool)
    for run in np.flatnonzero((lengths >= _FEWEST_SAMPLES) & (stops - firsts > 1)):
        first = firsts[run]
        if (
            moves[first] >= max(_FEWEST_RUNS, _LIVELY * seen[first])
            and lengths[run] > _LONGER * lengths[:run][usual[:run]].max(initial=0)
            and len(np.unique(mean[:first])) >= _FEWEST_VALUES
        ):
            usual[run] = False
            spells.append((int(rows[first]), int(rows[stops[run] - 1]) + 1))
    return spells


def silent_since(samples: np.ndarray) -> int | None:
    """The first of the last windows, if they lack the channel for far longer than any before."""
    rows = np.flatnonzero(samples > 0)
    if len(rows) < _FEWEST_VALUES:
        return None
    # One earlier outage must not excuse the next.
    usual = np.sort(np.diff(rows))[-2]
    missed = len(samples) - 1 - rows[-1]
    lost = missed / np.median(np.diff(rows)) * np.median(samples[rows])
    return (
        int(rows[-1]) + 1
        if missed > min(_LONGER * usual, usual + len(rows) / 4) and lost >= _FEWEST_SAMPLES / 2
        else None
    )
