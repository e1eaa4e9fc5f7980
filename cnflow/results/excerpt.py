"""An excerpt of a machine's knots, of bounded size, that draws and ranks as all of them would."""

import numpy as np
import pandas as pd

from cnflow.results.layout import ticks

WEIGHT = "weight"  # how many knots a row stands for, all of its channel and order and near it
REPORTED_KNOTS = 50_000  # of more, a report is drawn from an excerpt
# A knot is routine if its channel has so many of its kind and sign, within this factor of its size.
ROUTINE, ALIKE = 4, 1.25
_MOST_SEVERE = 5000
_FEATURED, _FEATURED_PER_CHANNEL = 32, 2  # these keep their neighbours, for events and close-ups
_FEWEST_BINS = 100


def log_size(jumps: np.ndarray) -> np.ndarray:
    """On a scale on which like knots differ by at most 1."""
    return np.log(np.nan_to_num(np.abs(jumps)).clip(1e-300)) / np.log(ALIKE)


def thinned(knots: pd.DataFrame, budget: int) -> pd.DataFrame:
    """About `budget` rows: the most severe of all, of each bin of time, and of each size.

    The bins' width is a power of two, so an excerpt can be thinned again with further knots.
    """
    knots = knots.assign(**{WEIGHT: knots[WEIGHT].fillna(1).astype(int) if WEIGHT in knots else 1})
    if len(knots) <= budget:
        return knots
    knots = knots.sort_values(["severity", "significance"], ascending=False, ignore_index=True)
    times = ticks(knots["time"])
    series = knots.groupby(["channel_name", "order"]).ngroup().to_numpy()
    bins = max(budget // (series.max() + 1), _FEWEST_BINS)
    width = 2.0 ** np.ceil(np.log2(max(float(np.ptp(times)), 1e-300) / bins))
    _, leaders, group = np.unique(
        np.c_[series, times // width], axis=0, return_index=True, return_inverse=True
    )
    kept = np.arange(len(knots)) < min(_MOST_SEVERE, budget // 2)
    kept[leaders] = True
    sizes = [series, knots["jump"] > 0, np.floor(log_size(knots["jump"].to_numpy()))]
    kept |= knots.groupby(sizes).cumcount().to_numpy() < ROUTINE
    for rows in knots.groupby("channel_name").indices.values():
        own = np.asarray(rows)
        featured = np.r_[times[:_FEATURED], times[own[:_FEATURED_PER_CHANNEL]]]
        own = own[np.argsort(times[own])]
        near = np.add.outer(np.searchsorted(times[own], featured), np.arange(-1, 2))
        kept[own[near.clip(0, len(own) - 1)]] = True
    weights = knots[WEIGHT].to_numpy().copy()
    np.add.at(weights, leaders[group.ravel()[~kept]], weights[~kept])
    return knots.assign(**{WEIGHT: weights})[kept]
