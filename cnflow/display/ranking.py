"""The order in which pages show knots and channels: what is out of the ordinary comes first."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.results.excerpt import ROUTINE, log_size
from cnflow.results.table import ANALYSED

_APART = 1e4  # more than any two values of `log_size` differ


class Ranking(NamedTuple):
    knots: np.ndarray  # rows of the table
    channels: np.ndarray
    of_channel: list[np.ndarray]  # each channel's rows, in that order
    is_routine: np.ndarray  # for each row


def ranking(knots: xr.Dataset, suspects: list[int]) -> Ranking:
    """`suspects` are the channels that have an open finding, the most urgent first."""
    channel, count = knots["channel_index"].values, knots.sizes["channel"]
    alike = _like_knots(knots)
    is_routine, is_suspect = alike == ROUTINE, np.isin(channel, suspects)
    weight = knots["severity"].values / alike
    rows = np.lexsort(
        (-knots["significance"].values, -weight, is_routine | ~is_suspect, is_routine)
    )
    analysed = np.flatnonzero(knots["status"].values == ANALYSED)
    channels = pd.unique(np.concatenate([suspects, channel[rows], analysed, range(count)]))
    own = pd.Series(rows).groupby(channel[rows]).indices
    of_channel = [rows[own.get(index, [])] for index in range(count)]
    return Ranking(rows, channels.astype(int), of_channel, is_routine)


def _like_knots(knots: xr.Dataset) -> np.ndarray:
    """For each knot, how many in its channel have its kind, sign and size, up to `ROUTINE`."""
    jumps = knots["jump"].values
    kinds = 8 * knots["channel_index"].values.astype(int) + 2 * knots["order"].values + (jumps > 0)
    keys = _APART * kinds + log_size(jumps)
    ordered = np.sort(keys)
    alike = ordered.searchsorted(keys + 1, "right") - ordered.searchsorted(keys - 1)
    return np.minimum(alike, ROUTINE)
