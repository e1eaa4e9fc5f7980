"""What every reader returns: channels that share sample times, readable a stretch at a time."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from cnflow.missing import OVERFLOW

PIECE_SAMPLES = 2**20  # read and checked at once; also the length of a dask chunk
DATETIME = np.dtype("datetime64[ns]")
UNSET_BEFORE = np.datetime64("1971-01-01")  # an unset start is 1904, or 1970 plus an offset


@dataclass(frozen=True)
class Column:
    """An array whose first axis is time. ``read(start, stop, *other_slices)`` gives a part.

    `read` can be pickled, so that another process can call it.
    """

    read: Callable[..., np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype
    in_memory: bool = False

    @classmethod
    def of(cls, values: np.ndarray) -> "Column":
        return cls(partial(_sliced, values), values.shape, values.dtype, in_memory=True)

    @classmethod
    def evenly_spaced(cls, length: int, step: float) -> "Column":
        return cls.in_runs(length, [(0, 0.0, step)])

    @classmethod
    def in_runs(cls, length: int, runs: list[tuple[int, float, float]]) -> "Column":
        """Times that are evenly spaced within each run: its first sample, its time, its step."""
        firsts, times, steps = map(np.array, zip(*runs, strict=True))
        return cls(partial(_in_runs, firsts, times, steps), (length,), np.dtype(float))

    @classmethod
    def stepwise(cls, length: int, rows: np.ndarray, values: np.ndarray) -> "Column":
        """The first of the `values`, and from each of the `rows` on the next."""
        return cls(partial(_stepwise, rows, values), (length,), values.dtype)

    @classmethod
    def within(cls, length: int, runs: np.ndarray) -> "Column":
        """True in the `runs`, each of which is a first row and the row after its last."""
        return cls.stepwise(length, runs.ravel(), np.arange(runs.size + 1) % 2 == 1)

    def __len__(self) -> int:
        return self.shape[0]

    def map(self, function: Callable[..., np.ndarray], dtype: Any, *beside: "Column") -> "Column":
        """This column with a function applied to each part, and to those rows of the others."""
        read = partial(_mapped, self.read, function, beside)
        return replace(self, read=read, dtype=np.dtype(dtype))

    def as_type(self, dtype: Any) -> "Column":
        return self.map(partial(np.asarray, dtype=dtype), dtype)

    def dated(self, origin: np.datetime64, seconds_each: float = 1) -> "Column":
        """Elapsed times as the datetimes so long after `origin`."""
        return self.map(
            partial(after, origin, nanoseconds_each=round(seconds_each * 1e9)), DATETIME
        )

    def through(self, reader: Callable[..., np.ndarray], dtype: Any = None) -> "Column":
        """This column as ``reader(self, start, stop, *other_slices)`` presents it."""
        return replace(self, read=partial(reader, self), dtype=np.dtype(dtype or self.dtype))

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        for start in range(0, len(self), PIECE_SAMPLES):
            yield start, self.read(start, min(start + PIECE_SAMPLES, len(self)))

    def steps(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Piece by piece: the rows of all valid values but the first, the one before, and each."""
        last = np.empty(0, self.dtype)
        for start, piece in self.pieces():
            valid = np.flatnonzero(~np.isnan(piece))
            values = np.concatenate([last, piece if len(valid) == len(piece) else piece[valid]])
            yield start + valid[1 - len(last) :], values[:-1], values[1:]
            last = values[-1:]

    def span(self) -> np.ndarray:
        """The least and the greatest value."""
        ends = [each.reduce(piece) for _, piece in self.pieces() for each in (np.fmin, np.fmax)]
        return np.array([np.fmin.reduce(ends), np.fmax.reduce(ends)])

    def whole(self) -> np.ndarray:
        return self.read(0, len(self))


@dataclass
class Channel:
    name: str
    values: Column
    attrs: dict[str, Any] = field(default_factory=dict)
    # For arrays of channels: the dimensions besides time, where time stands among them, and how
    # many channels the file stores together, so that reading one costs as much as reading all.
    other_dims: tuple[str, ...] = ()
    time_axis: int = 0
    interleaved: int = 1


@dataclass
class Track:
    """Channels of one length, with their times as the file gives them."""

    channels: list[Channel]
    time: Column | None = None  # datetime64[ns] or float64; None if samples are only numbered
    time_units: str = ""  # of numeric times
    local: bool = False  # the datetimes are wall-clock readings with no zone
    dim: str = "time"
    labels: dict[str, tuple[np.ndarray, dict[str, Any]]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.channels[0].values)


def sharing_times(tracks: list[Track]) -> list[Track]:
    """Those with equal times made one."""
    found: dict[tuple[Any, ...], Track] = {}
    for track in tracks:
        digest = hashlib.sha256()
        for _, piece in track.time.pieces() if track.time and len(tracks) > 1 else ():
            digest.update(piece.tobytes())
        same = found.setdefault((len(track), track.time_units, digest.digest()), track)
        if same is not track:
            same.channels += track.channels
    return list(found.values())


def runs_of(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """Where successive pieces are true: each run's first row, and the row after its last."""
    edges, start, last = [], 0, False
    for piece in chain(pieces, [np.array([False])]):
        edges.append(start + np.flatnonzero(np.diff(piece, prepend=last)))
        start, last = start + len(piece), piece[-1]
    return np.concatenate(edges).reshape(-1, 2)


def without_overflow(values: np.ndarray) -> tuple[np.ndarray, int]:
    """`values` with infinities and overflow marks as NaN, and how many there were."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 4 or not values.size:
        return values, 0
    if np.fmin.reduce(values, None) > -OVERFLOW and np.fmax.reduce(values, None) < OVERFLOW:
        return values, 0
    overflow = np.abs(values) >= OVERFLOW
    return np.where(overflow, np.nan, values), int(overflow.sum())


def able_to_miss(dtype: np.dtype) -> np.dtype:
    """The smallest type that holds both the values of `dtype` and NaN."""
    return np.promote_types(dtype, np.float32)


def after(origin: np.datetime64, counts: np.ndarray, nanoseconds_each: int) -> np.ndarray:
    """The datetimes `counts` units after `origin`, with no digit lost; NaT where none exists."""
    zero = int(origin.astype(DATETIME).astype(np.int64))
    limit = 0.999 * np.iinfo(np.int64).max
    least = max(-limit - zero, -limit) / nanoseconds_each
    most = min(limit - zero, limit) / nanoseconds_each
    all_valid = not counts.size or least < counts.min() <= counts.max() < most
    if not all_valid:
        valid = (counts > least) & (counts < most)
        counts = np.where(valid, counts, 0)
    whole = counts.astype(np.int64)
    fraction = counts - whole if counts.dtype.kind == "f" else None
    whole *= nanoseconds_each
    whole += zero
    if fraction is not None:
        whole += np.rint(fraction * nanoseconds_each).astype(np.int64)
    times = whole.view(DATETIME)
    return times if all_valid else np.where(valid, times, np.datetime64("NaT", "ns"))


def _sliced(values: np.ndarray, start: int, stop: int, *others: slice) -> np.ndarray:
    return values[(slice(start, stop), *others)]


def _mapped(read: Callable, function: Callable, beside: tuple[Column, ...], *where: Any) -> Any:
    return function(read(*where), *(each.read(*where[:2]) for each in beside))


def _stepwise(rows: np.ndarray, values: np.ndarray, start: int, stop: int) -> np.ndarray:
    return values.repeat(np.diff(rows.clip(start, stop), prepend=start, append=stop))


def _in_runs(firsts: Any, times: Any, steps: Any, start: int, stop: int) -> np.ndarray:
    samples = np.arange(start, stop)
    run = np.searchsorted(firsts, samples, "right") - 1 if len(firsts) > 1 else 0
    return times[run] + (samples - firsts[run]) * steps[run].astype(float)
