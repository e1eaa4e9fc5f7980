"""Times that are stored as numbers: since an epoch, or elapsed."""

from functools import partial

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.options import SECONDS_IN, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.names import words_of
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.tracks import DATETIME, Column, after

# name: (origin, nanoseconds per unit, meaning, range in which a number is taken for such a time)
# The ranges cover about 1990 to 2060; LabVIEW's begins where Unix seconds would be the future.
_EPOCHS = {
    "unix_s": ("1970-01-01", 10**9, "Unix seconds", (6e8, 2.8e9)),
    "unix_ms": ("1970-01-01", 10**6, "Unix milliseconds", (6e11, 2.8e12)),
    "unix_us": ("1970-01-01", 10**3, "Unix microseconds", (6e14, 2.8e15)),
    "dotnet": ("0001-01-01", 100, ".NET ticks", (6.27e17, 6.5e17)),  # as Unix time, early 1990
    "filetime": ("1601-01-01", 100, "Windows FILETIME", (1.22e17, 1.45e17)),
    "unix_ns": ("1970-01-01", 1, "Unix nanoseconds", (6e17, 2.8e18)),
    "labview": ("1904-01-01", 10**9, "LabVIEW seconds since 1904", (2.9e9, 4.9e9)),
    "excel": ("1899-12-30", 86400 * 10**9, "spreadsheet serial days", (32_000, 59_000)),
    "datenum": ("-0001-12-31", 86400 * 10**9, "MATLAB serial days", (726_000, 753_000)),
}
DAY_COUNTS = ("excel", "datenum")
_ZONELESS = (*DAY_COUNTS, "dotnet")
_JUDGED_SAMPLES = 1000
_DATE_WORDS = {"date", "datum", "datetime", "serial", "excel", "fecha", "datenum"}


def numeric_time(
    numbers: Column, name: str, units: str, reading: Reading, epoch: str | None = None
) -> tuple[Column, str, bool]:
    """The times, their units if they stay numbers, and whether they are datetimes with no zone."""
    unit = reading.options.time_unit
    if unit is None:
        stated = stated_time_unit(name, units)
        head = numbers.read(0, min(len(numbers), _JUDGED_SAMPLES))
        unit = epoch or epoch_of(head, name, stated) or stated
        if unit in _EPOCHS:
            reading.note(f"{name!r} is read as {_EPOCHS[unit][2]}; time_unit overrides that")
        elif unit is None and not units:
            reading.note(f"{name!r} states no unit; give {how_to_give('time_unit', 's')}")
    if unit not in _EPOCHS:
        return numbers.as_type(float), unit or units, False
    if numbers.dtype == np.float32:
        raise InputError(
            f"{name!r} holds dates as 32-bit floats, which are minutes apart; "
            f"export it again, or give {how_to_give('rate', 'HZ')}"
        )
    return numbers.map(partial(since_epoch, unit), DATETIME), "", unit in _ZONELESS


def stated_time_unit(name: str, units: str) -> str | None:
    """From the column's units, or else the end of its name, as in ``time_ms``."""
    words = words_of(units or name)
    return time_unit_of(words[-1]) if words and (not units or len(words) == 1) else None


def epoch_of(numbers: np.ndarray, name: str, stated: str | None) -> str | None:
    """The epoch that makes these numbers dates of our own times, if there is one."""
    numbers = numbers[~np.isnan(numbers)].astype(float)
    if not len(numbers):
        return None
    middle = np.median(numbers)
    for unit, (_, nanoseconds, _, (least, most)) in _EPOCHS.items():
        agrees = not stated or nanoseconds in (100, round(SECONDS_IN[stated] * 1e9))
        # Elapsed ticks pass through these ranges too, but they set out from far below.
        if agrees and least < middle < most and np.median(numbers[:5]) > least:
            named = stated is not None or _DATE_WORDS & set(words_of(name))
            sure = unit not in DAY_COUNTS or named or _steps_like_days(numbers, unit)
            return unit if sure else None
    return None


def _steps_like_days(numbers: np.ndarray, unit: str) -> bool:
    """Serial days step by a tiny fraction or by whole minutes; seconds since midnight do not."""
    steps = np.abs(np.diff(numbers))
    if not steps.any():
        return False
    step = float(np.median(steps[steps > 0]))
    minutes = step * 1440
    if unit == "datenum":  # a week of seconds is rare, and would step by a round number
        return not np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
    round_decimal = np.isclose(step, round(step, 2), rtol=1e-3)
    return minutes < 1 or bool(abs(minutes - round(minutes)) < 0.02 and not round_decimal)


def since_epoch(unit: str, numbers: np.ndarray) -> np.ndarray:
    origin, nanoseconds, _, _ = _EPOCHS[unit]
    if unit in ("dotnet", "filetime", "datenum"):  # whose origins no datetime64[ns] can hold
        days = int(-np.datetime64(origin).astype(np.int64))
        wide = numbers if numbers.dtype.kind == "f" else numbers.astype(np.int64)
        numbers, origin = wide - days * 86400 * 10**9 // nanoseconds, "1970-01-01"
    if unit in DAY_COUNTS:  # these keep milliseconds; further digits are rounding error
        return after(np.datetime64(origin), np.rint(numbers * 86_400_000.0), 10**6)
    if numbers.dtype.kind == "f" and nanoseconds > 10**3:  # a float resolves 0.2 µs of such a date
        return after(np.datetime64(origin), np.rint(numbers * (nanoseconds / 10**3)), 10**3)
    return after(np.datetime64(origin), numbers, nanoseconds)
