"""Any stretch of a machine's signals, thinned for drawing, in bounded time and memory.

A recording is read once, piece by piece, and only each piece's envelope is kept. That serves any
view which is longer than the piece. A shorter view meets two pieces at most, and reads them again.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from cnflow.channels.groups import ChannelGroup, channels_by_name
from cnflow.channels.samples import Samples, kind_of_time
from cnflow.channels.sources import Source, Where, rows_of
from cnflow.display.envelope import envelope
from cnflow.display.recordings import CHANGED, Recordings, Reopened, Stretch, position
from cnflow.errors import CnflowError, InputError
from cnflow.phrases import counted
from cnflow.readers.tracks import PIECE_SAMPLES
from cnflow.results.labels import as_text

# A machine with thousands of files keeps coarser envelopes, and so reads a few more again.
_COLUMNS_PER_CHANNEL, _FEWEST_COLUMNS, _MOST_READ_AGAIN = 2**17, 32, 6
_TOLERATED_BLUR = 1.1  # columns of the view
_BEYOND = 2  # samples past the edge of a sparse view, for a line that leaves it or has a gap


class _Piece(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    blur: float  # the width of its envelope's columns; 0 if it has all its samples


class MachineSignals:
    """The channels of one machine, on the scale of `position`."""

    def __init__(
        self, knots: xr.Dataset, recordings: Recordings, machine: str, columns: int
    ) -> None:
        own = machines_of(knots) == machine
        ends = knots["channel_end"].values[own]
        self._kind, self._dim = kind_of_time(ends.dtype), knots.attrs.get("cnflow_dim")
        self.stretches = []
        if len(known := ends[np.isfinite(ends)]):
            asked = (machine or None, known.max())
            files = recordings.files(*asked) if isinstance(recordings, Reopened) else []
            self.stretches = files or [Stretch(cache(partial(recordings, *asked)))]
        self._columns = columns
        share = _COLUMNS_PER_CHANNEL // max(len(self.stretches), 1)
        self._kept_columns = min(max(share, _FEWEST_COLUMNS), columns)
        self._pieces: dict[tuple[Stretch, str], list[_Piece]] = defaultdict(list)
        self._surveyed: set[tuple[Stretch, str]] = set()
        self._failures: dict[Stretch, str] = {}
        self._changed = False

    def within(self, start: float, end: float) -> list[Stretch]:
        return [each for each in self.stretches if each.start <= end and each.end >= start]

    def survey(self, stretch: Stretch, names: list[str]) -> Iterator[None]:
        """Read what has not been read of these channels, pausing after each piece."""
        names = [name for name in names if (stretch, name) not in self._surveyed]
        if not names:
            return
        try:
            channels = self._channels(stretch)
            present = {name: channels[name] for name in names if name in channels}
            lengths = {n: group.variable.sizes[group.dim] for n, (group, _) in present.items()}
            for number, first in enumerate(range(0, max([0, *lengths.values()]), PIECE_SAMPLES)):
                times: dict[str, np.ndarray] = {}
                for name, channel in present.items():
                    pieces = self._pieces[stretch, name]
                    if first < lengths[name] and len(pieces) == number:
                        pieces.append(self._thinned(*_samples(*channel, number, times)))
                        yield
        except (CnflowError, OSError) as error:
            self._failures[stretch] = str(error)
        self._surveyed |= {(stretch, name) for name in names}

    def outline(self, name: str, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The `envelope` of a channel from `start` to `end`, as far as it has been surveyed."""
        parts, blur = [np.empty((2, 0))], 0.0
        for stretch in self.within(start, end):
            for number, piece in enumerate(self._pieces.get((stretch, name), [])):
                if not len(piece.x) or piece.x[0] > end or piece.x[-1] < start:
                    continue
                coarse = piece.blur * self._columns > _TOLERATED_BLUR * (end - start)
                if coarse and (piece.x[-1] - piece.x[0]) * _MOST_READ_AGAIN > end - start:
                    piece = self._read_again(stretch, name, number) or piece
                first, last = piece.x.searchsorted(start), piece.x.searchsorted(end, "right")
                rows = slice(max(first - _BEYOND, 0), last + _BEYOND)
                parts.append(np.stack([piece.x[rows], piece.y[rows]]))
                blur = max(blur, piece.blur)
        x, y = np.concatenate(parts, axis=1)
        if (x[1:] < x[:-1]).any():  # files overlap
            x, y = np.stack([x, y])[:, x.argsort(kind="stable")]
        columns = min(self._columns, (end - start) / blur) if blur else self._columns
        if len(x) > columns:  # a far sample would widen the columns
            x, y = np.stack([x, y])[:, (x >= start) & (x <= end)]
        return envelope(x, y, max(int(columns), 1))

    def remarks(self) -> list[str]:
        """Why a signal is missing, or may not be the one that was analysed."""
        remarks = ["The recording was copied or changed after it was analysed."] * self._changed
        if self._failures:
            failed, reason = len(self._failures), next(iter(self._failures.values()))
            some = f" from {counted(failed, 'file')}" if len(self.stretches) > 1 else ""
            remarks.append(f"No signal{some}: {reason.removesuffix('.')}.")
        return remarks

    def _channels(self, stretch: Stretch) -> dict[str, tuple[ChannelGroup, int]]:
        if (recording := stretch.open()) is None:
            raise InputError(
                "the recording was not found; if it has moved, name it with --recording"
            )
        self._changed |= bool(recording.attrs.get(CHANGED))
        channels = channels_by_name(recording, self._dim)
        for group, _ in channels.values():
            kind = "numbers" if group.axis is None else kind_of_time(group.axis.dtype)
            if kind != self._kind:
                raise InputError(f"the recording's times are {kind}, but the knots' {self._kind}")
        return channels

    def _thinned(self, x: np.ndarray, y: np.ndarray) -> _Piece:
        kept_x, kept_y = envelope(x, y, self._kept_columns)
        valid = ~np.isnan(kept_y)
        blur = (x[-1] - x[0]) / self._kept_columns if valid.sum() < len(x) else 0.0
        return _Piece(kept_x[valid], kept_y[valid], blur)

    def _read_again(self, stretch: Stretch, name: str, number: int) -> _Piece | None:
        try:
            if channel := self._channels(stretch).get(name):
                return _Piece(*_samples(*channel, number, {}), 0.0)
        except (CnflowError, OSError) as error:
            self._failures[stretch] = str(error)
        return None


def machines_of(knots: xr.Dataset) -> np.ndarray:
    """Each channel's machine; "" if it has none."""
    return as_text(knots.get("channel_machine", np.full(knots.sizes["channel"], "")))


def _samples(
    group: ChannelGroup, index: int, number: int, times: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The valid samples in one piece of a channel. `times` keeps its axis for the next channel."""
    shape = [size for dim, size in group.variable.sizes.items() if dim != group.dim]
    cell = tuple(slice(i, i + 1) for i in map(int, np.unravel_index(index, shape)))
    values = _loaded(group.variable, group.dim, cell, number)
    if group.dim not in times:
        counts = number * PIECE_SAMPLES + np.arange(len(values))
        times[group.dim] = (
            counts if group.axis is None else _loaded(group.axis, group.dim, (), number)
        )
    samples = Samples.of(times[group.dim], values)
    x, y = samples.valid()
    return x + position(samples.origin), y


def _loaded(variable: xr.Variable, dim: str, cell: Where, number: int) -> np.ndarray:
    """Straight from the file if possible, since a scheduler costs more than a short read."""
    source = Source(variable, dim, "outline")
    start, stop = number * PIECE_SAMPLES, min((number + 1) * PIECE_SAMPLES, source.length)
    if source.in_memory:
        return rows_of(source.view(cell, start, stop))[0]
    recipe = source.recipe({}, cell, start, stop)
    if not source.uses_chunks:
        return rows_of(recipe())[0]
    part = variable.transpose(..., dim)[(*cell, slice(start, stop))]
    return part.compute(scheduler="synchronous").values.ravel()  # a cluster may be running us
