"""Hashes of a file's rows, by which its samples are known again under any name or clock."""

import zlib
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from cnflow.channels import axes
from cnflow.results.layout import Tick, digest, ticks
from cnflow.results.tallies import scrambled

MARK_ROWS = 16  # a mark is the hash of so many rows, and their time
EVEN_MARKS = 16  # of a file, beside a few that lie ever closer to its start
_LIVELY_CHANGES = 3  # from row to row in a mark; any two runs can share a flat stretch or an edge
_PIECE_VALUES = 2**22  # held at once


def begins_with(data: xr.Dataset, rows: int, checksum: int | None) -> bool:
    """Whether its first rows have this checksum."""
    pieces = hashed(data, rows)
    return sum(checksum_of(own, start) for _, own, start in pieces) % 2**64 == checksum


def hashed(
    data: xr.Dataset, stop: int | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Along the longest time axis, piece by piece: the times, a hash of each row, the first row."""
    dim, axis = max(axes.time_axes(data).items(), key=lambda each: each[1].size)
    variables = [v.transpose(dim, ...) for v in data.data_vars.variables.values() if dim in v.dims]
    length = max(_PIECE_VALUES * axis.size // sum(each.size for each in variables), 1024)
    stop = min(stop or axis.size, axis.size)
    for start, end in pairwise([*range(0, stop, length), stop]):
        rows = np.zeros(end - start, np.uint64)
        for variable in variables:
            with np.errstate(over="ignore"):  # single precision, which survives other formats
                values = variable[start:end].values.astype(np.float32).reshape(len(rows), -1)
            bits = np.nan_to_num(values + np.float32(0), nan=np.inf).view(np.uint32)
            columns = np.arange(bits.shape[1], dtype=np.uint64) << np.uint64(32)
            rows = scrambled(rows + scrambled(bits + columns).sum(axis=1) + np.uint64(1))
        yield ticks(axis[start:end].values), rows, start


def checksum_of(rows: np.ndarray, start: int) -> int:
    return int(scrambled(rows + np.arange(start, start + len(rows), dtype=np.uint64)).sum())


def lively_windows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first rows and the hashes of the windows that vary, and that occur only once."""
    if len(rows) < MARK_ROWS:
        return np.zeros(0, int), np.zeros(0, np.uint64)
    weights = scrambled(np.arange(1, MARK_ROWS + 1, dtype=np.uint64)) | np.uint64(1)
    hashes = sliding_window_view(rows, MARK_ROWS) @ weights
    changes = np.convolve(rows[1:] != rows[:-1], np.ones(MARK_ROWS - 1, int), "valid")
    once = ~pd.Index(hashes).duplicated(keep=False)
    lively = np.flatnonzero(once & (changes >= _LIVELY_CHANGES))
    return lively, hashes[lively]


def chosen(count: int) -> list[int]:
    """Some evenly spread, and some near the start, which a copy that is cut short still has."""
    even = np.linspace(0, count - 1, EVEN_MARKS).astype(int).tolist()
    early = (4**k for k in range(count.bit_length() // 2))
    return sorted(i for i in {*even, *early} if 0 <= i < count)


def values_digest(data: xr.Dataset, low: Tick, high: Tick) -> str:
    """Alike however the channels share their time axes, and whatever type holds their numbers."""
    part, found = axes.between(data, low, high).compute(), {}
    for name, variable in part.data_vars.variables.items():
        valid = np.isfinite(values := variable.values.astype(float))
        times = part.variables[variable.dims[0]].values
        if valid.any():
            dates = zlib.crc32(ticks(times[valid]).tobytes()) if times.dtype.kind == "M" else 0
            found[name] = variable.attrs.get("units"), zlib.crc32(values[valid].tobytes()), dates
    return digest(found)


def running_checksums(data: xr.Dataset, *ends: Tick) -> list[str]:
    """Of all times and values before each of the rising `ends`, in one pass."""
    found: list[list[object]] = [[] for _ in ends]
    for dim, axis in axes.time_axes(data).items():
        stops = [0, *(axes.samples_before(axis, end) for end in ends)]
        for name, variable in data.variables.items():
            if dim not in variable.dims or variable.dtype.kind not in "biufmM":
                continue
            crc, rows = 0, max(_PIECE_VALUES * axis.size // variable.size, 1)
            for own, (start, stop) in zip(found, pairwise(stops), strict=True):
                for first in range(start, stop, rows):
                    block = variable.isel({dim: slice(first, min(first + rows, stop))})
                    crc = zlib.crc32(block.transpose(dim, ...).values.tobytes(), crc)
                own.append((name, variable.attrs.get("units"), stop, crc))
    return list(map(digest, found))
