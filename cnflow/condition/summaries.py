"""What is kept of a channel's samples in a window. Short windows' summaries merge into long ones'.

Times are floats: seconds since 1970 on a clock, and otherwise the axis's own numbers.
"""

import math

import numpy as np
from scipy import fft

MOST_WINDOWS = 4096
BANDS = 4
SUMMARY = np.dtype(
    [
        ("channel", np.int64),
        ("first", np.float64),  # the time of the first row, with a value or not
        ("last", np.float64),
        ("samples", np.int64),
        ("changes", np.int64),  # samples that differ from the one before
        ("mean", np.float64),
        ("variance", np.float64),
        ("peak", np.float64),  # this and the rest are NaN unless it is a waveform
        ("fourth_moment", np.float64),
        ("band_power", np.float64, BANDS),
    ]
)
_CLOCK_WIDTHS = (1, 2, 10, 30, 60, 120, 600, 1800, 3600, 7200, 21600, 43200, 86400)
_SEGMENT, _MOST_SEGMENTS = 256, 16  # samples of one spectrum, and spectra of one window
_BAND_EDGES = [1, 4, 16, 64]  # in lines of that spectrum
_GAP_STEPS = 100  # a longer pause ends a snapshot
_SNAPSHOT_SAMPLES, _SNAPSHOT_DUTY = 64, 0.1
_FAST, _WAVE_SAMPLES, _WAVE_WINDOW = 0.01, 10_000, 512


def round_width(least: float, in_seconds: bool) -> float:
    """The first round width from `least` on. Each is a multiple of all shorter ones."""
    least *= 1 - 1e-6
    if in_seconds and least > _CLOCK_WIDTHS[-1]:
        return _CLOCK_WIDTHS[-1] * 2.0 ** math.ceil(math.log2(least / _CLOCK_WIDTHS[-1]))
    if in_seconds and least > 1:
        return float(next(each for each in _CLOCK_WIDTHS if each >= least))
    decade = 10.0 ** math.floor(math.log10(least))
    return next(each * decade for each in (1, 2, 10) if each * decade >= least)


def window_numbers(times: np.ndarray, width: float) -> np.ndarray:
    """A time that rounding has put just before a border counts as on it."""
    return np.floor(times / width + 1e-6 + 2 * np.spacing(np.abs(times)) / width)


def is_waveform(y: np.ndarray, step: float) -> bool:
    """It swings quickly, and either about zero or at 100 samples a second or more."""
    y = y[~np.isnan(y)]
    if len(y) < _SEGMENT:
        return False
    y = y[: 10 * _WAVE_SAMPLES]
    swings = np.mean(np.diff(y > y.mean())) > 0.005
    return bool(
        swings and (step <= _FAST or (abs(y.mean()) < y.std() / 2 and len(y) >= _WAVE_SAMPLES))
    )


def wave_width(step: float) -> float:
    """A waveform's window must hold enough samples for a spectrum."""
    return _WAVE_WINDOW * step


def borders(x: np.ndarray, width: float, step: float) -> np.ndarray:
    """The first rows of windows, and of what follows a pause within one."""
    numbers = window_numbers(x, width)
    opens = (numbers[1:] != numbers[:-1]) | (x[1:] - x[:-1] > _GAP_STEPS * step)
    return np.append(0, np.flatnonzero(opens) + 1)


def summarised(x: np.ndarray, y: np.ndarray, firsts: np.ndarray, waveform: bool) -> np.ndarray:
    """A summary for each run of rows that begins at one of `firsts`. NaN is a missing sample."""
    rows = np.zeros(len(firsts), SUMMARY)
    rows["first"], rows["last"] = x[firsts], x[np.append(firsts[1:], len(x)) - 1]
    rows["peak"] = rows["fourth_moment"] = rows["band_power"] = np.nan
    if (missing := np.isnan(y)).any():
        y, firsts = y[~missing], firsts - np.searchsorted(np.flatnonzero(missing), firsts)
    rows["samples"] = counts = np.diff(firsts, append=len(y))
    own, firsts, counts = rows[counts > 0], firsts[counts > 0], counts[counts > 0]
    if len(y):
        own["changes"] = np.add.reduceat(np.append(False, y[1:] != y[:-1]), firsts, dtype=np.int64)
        # From the first value, so that a constant's mean is exact.
        y = y - np.repeat(origins := y[firsts], counts)
        shifts = np.add.reduceat(y, firsts) / counts
        squares = np.square(y := y - np.repeat(shifts, counts))
        own["mean"], own["variance"] = origins + shifts, np.add.reduceat(squares, firsts) / counts
        if waveform:
            own["peak"] = np.sqrt(np.maximum.reduceat(squares, firsts))
            own["fourth_moment"] = np.add.reduceat(squares * squares, firsts) / counts
            own["band_power"] = _band_powers(y, firsts, counts)
    rows[rows["samples"] > 0] = own
    return rows


def _band_powers(y: np.ndarray, firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Welch's estimate, from segments that are spread over each window."""
    segments = np.minimum(counts // _SEGMENT, _MOST_SEGMENTS)
    window = np.repeat(np.arange(len(firsts)), segments)
    place = np.arange(len(window)) - (np.cumsum(segments) - segments)[window]
    starts = firsts[window] + place * (counts[window] // segments[window])
    taper = np.hanning(_SEGMENT)
    spectra = fft.rfft(y[starts[:, None] + np.arange(_SEGMENT)] * taper)
    powers = np.add.reduceat(spectra.real**2 + spectra.imag**2, _BAND_EDGES, 1)
    sums = np.zeros((len(firsts), BANDS))
    np.add.at(sums, window, 2 * powers / (_SEGMENT * taper @ taper))
    return sums / np.where(segments, segments, np.nan)[:, None]


def merged(rows: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """One summary for each channel in each of `windows`, which has a number for each row."""
    order = np.lexsort((rows["first"], rows["channel"], windows))
    rows, windows = rows[order], windows[order]
    opens = (np.diff(windows, prepend=np.nan) != 0) | (np.diff(rows["channel"], prepend=-1) != 0)
    firsts, group = np.flatnonzero(opens), np.cumsum(opens) - 1
    if len(firsts) == len(rows):
        return rows

    def average(values: np.ndarray) -> np.ndarray:
        weights = np.where(np.isnan(values), 0, rows["samples"])
        total = np.bincount(group, weights)
        return np.bincount(group, weights * np.nan_to_num(values)) / np.where(total, total, np.nan)

    whole = rows[firsts]
    whole["last"] = np.maximum.reduceat(rows["last"], firsts)
    for name in ("samples", "changes"):
        whole[name] = np.add.reduceat(rows[name], firsts)
    origins = np.fmax.reduceat(np.where(rows["samples"], rows["mean"], np.nan), firsts)
    whole["mean"] = np.nan_to_num(origins + average(rows["mean"] - origins[group]))
    shifts = (rows["mean"] - whole["mean"][group]) ** 2
    whole["variance"] = np.nan_to_num(average(rows["variance"] + shifts))
    whole["peak"] = np.fmax.reduceat(rows["peak"], firsts)
    whole["fourth_moment"] = average(
        rows["fourth_moment"] + shifts * (6 * rows["variance"] + shifts)
    )
    whole["band_power"] = np.column_stack([average(each) for each in rows["band_power"].T])
    return whole


def coarsened(rows: np.ndarray, width: float, in_seconds: bool) -> float:
    """`width`, or the first round one that leaves few enough windows."""
    while len(np.unique(window_numbers(rows["first"], width))) > MOST_WINDOWS:
        width = round_width(1.01 * width, in_seconds)
    return width


def snapshot_starts(rows: np.ndarray) -> np.ndarray | None:
    """For each row the start of its snapshot, if the record is bursts of samples far apart."""
    order = np.argsort(rows["first"], kind="stable")
    first, last, samples = (rows[name][order] for name in ("first", "last", "samples"))
    if not (many := samples > 1).any():
        return None
    step = np.median((last - first)[many] / (samples[many] - 1))
    pauses = first - np.append(-np.inf, np.maximum.accumulate(last)[:-1])
    opens = np.flatnonzero(pauses > _GAP_STEPS * step)
    lengths = np.maximum.reduceat(last, opens) - first[opens]
    if (
        len(opens) < 3
        or np.median(lengths) < _SNAPSHOT_SAMPLES * step
        or np.median(lengths) > _SNAPSHOT_DUTY * np.median(np.diff(first[opens]))
        or lengths.max() > 3 * np.median(lengths)
    ):
        return None
    starts = np.empty(len(rows))
    starts[order] = np.repeat(first[opens], np.diff(opens, append=len(rows)))
    return starts
