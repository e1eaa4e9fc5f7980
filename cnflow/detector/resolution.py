"""What short stretches of samples show of their rounding. Each stretch is a row."""

import numpy as np

_NEAR = 16  # samples on each side
_MOST_DIGITS = 10
_HELD = 0.25  # where this share of the values repeat, the least change is the converter's digit


def near(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The stretches round `samples`, within the record."""
    reach = min(_NEAR, len(values) // 2)
    return values[samples.clip(reach, len(values) - reach)[:, None] + np.arange(-reach, reach)]


def last_digit(values: np.ndarray) -> np.ndarray:
    """That of printed numbers or of single precision; 0 where there is none."""
    size = np.abs(values).max(1) + 1e-300
    decimal, unit = np.zeros(len(values)), 10 ** np.floor(np.log10(size))
    # With significant digits, a value of the decade below has one place more.
    scaled = values / unit[:, None] * np.where(np.abs(values) < unit[:, None], 10, 1)
    for places in reversed(range(_MOST_DIGITS)):
        counts = scaled * 10**places
        whole = np.abs(counts - np.rint(counts)).max(1) < 1e-4
        if not whole.any():
            break
        decimal[whole] = unit[whole] / 10**places
    single = (decimal > 0) | (values.astype(np.float32) == values).all(1)
    return np.maximum(decimal, single * size * 2.0**-23)


def digit(values: np.ndarray) -> np.ndarray:
    """The `last_digit`, or a converter's digit if that is coarser."""
    changes = np.abs(np.diff(values))
    least = np.where(changes > 0, changes, np.inf).min(1)
    held = ((changes == 0).mean(1) > _HELD) & np.isfinite(least)
    return np.maximum(last_digit(values), np.where(held, least, 0))


def usual_bends(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The median distance of a sample from the line through its neighbours, in each half."""
    before, across = np.diff(times)[:, :-1], times[:, 2:] - times[:, :-2]
    share = np.divide(before, across, out=np.full_like(across, 0.5), where=across > 0)
    between = values[:, :-2] + share * (values[:, 2:] - values[:, :-2])
    return np.median(np.abs(values[:, 1:-1] - between).reshape(len(values), 2, -1), 2)
