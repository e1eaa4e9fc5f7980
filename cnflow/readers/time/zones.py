"""Turn wall-clock times into UTC, through changes to and from daylight saving."""

from functools import partial

import numpy as np
import pandas as pd

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.time.runs import Runs
from cnflow.readers.tracks import Column


def to_utc(time: Column, zone: str) -> Column:
    """In the hour that autumn repeats, the order of the rows tells the two passes apart."""
    found = []
    for start, local in time.pieces():
        first_pass = _localised(local, zone, np.ones(len(local), bool))
        skipped = np.isnat(first_pass) & ~np.isnat(local)
        if skipped.any():
            raise InputError(
                f"{local[skipped][0].astype('datetime64[s]')} does not exist in {zone}, so this "
                "clock ignores daylight saving; give a fixed "
                + how_to_give("timezone", "Etc/GMT-1, which is UTC+1")
            )
        second_pass = _localised(local, zone, np.zeros(len(local), bool))
        found.append(Runs.where(second_pass > first_pass, start))
    twice, _ = Runs.joined(found)
    turns = [_turn(time, *run) for run in zip(twice.starts, twice.stops, strict=True)]
    return time.through(partial(_read_utc, zone, Runs(np.array(turns, int), twice.stops)))


def _turn(time: Column, start: int, stop: int) -> int:
    """The first row of the second pass, among rows whose times occur twice."""
    steps = np.diff(time.read(start, stop)).astype(np.int64)
    if len(steps) and (steps.min() < 0 or not steps.any()):
        return start + 1 + (int(steps.argmin()) if steps.any() else len(steps) // 2)
    # Only one pass was recorded: the second, if the file begins in it and carries on.
    return start if start == 0 and stop < len(time) else stop


def _read_utc(zone: str, second_pass: Runs, time: Column, start: int, stop: int) -> np.ndarray:
    return _localised(time.read(start, stop), zone, second_pass.number_of(start, stop) < 0)


def _localised(local: np.ndarray, zone: str, first_pass: np.ndarray) -> np.ndarray:
    aware = pd.DatetimeIndex(local).tz_localize(zone, ambiguous=first_pass, nonexistent="NaT")
    return aware.tz_convert(None).to_numpy()
