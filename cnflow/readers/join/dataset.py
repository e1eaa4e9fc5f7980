"""Build a lazy Dataset from the tracks of one file."""

import json
from contextlib import suppress
from functools import partial
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task

from cnflow.channels.groups import CLOCK_STEPS
from cnflow.channels.sources import Read, Where
from cnflow.phrases import listed
from cnflow.readers.reading import Reading, distinct
from cnflow.readers.time.timeline import check_time_passes, settle, with_one_kind_of_time
from cnflow.readers.tracks import PIECE_SAMPLES, Channel, Column, Track, able_to_miss
from cnflow.results.table import ZONE

# Channels that are interleaved in the file are read this many at a time: one by one, the whole
# file would be read once for each. Their chunks are as short as a tile's halo, because dask holds
# the chunks on a seam between tiles, for all channels, until both tiles are done.
_INTERLEAVED_CHANNELS = 16
_SHORTEST_CHUNK = 2**15


def build_dataset(
    tracks: list[Track], reading: Reading, inputs: str, token: str, indexed_samples: int
) -> xr.Dataset:
    """Time axes of up to `indexed_samples` are loaded and indexed; longer ones stay lazy."""
    check_time_passes(tracks, reading)
    tracks = with_one_kind_of_time(tracks, reading)
    dims = distinct([track.dim for track in tracks])
    others = {dim for track in tracks for each in track.channels for dim in each.other_dims}
    names = iter(distinct([c.name for t in tracks for c in t.channels], taken=[*dims, *others]))
    units = dict(each.rsplit("=", 1) for each in reading.options.units or ())
    missing = []
    for word in reading.options.missing or ():
        with suppress(ValueError):  # words are never samples anyway
            missing.append(float(word))
    variables, coordinates = {}, {}
    for dim, track in zip(dims, tracks, strict=True):
        if track.time is not None and len(track) <= indexed_samples:
            track.time = Column.of(track.time.whole())
        track, steps = settle(track, reading)
        for channel in track.channels:
            name = next(names)
            attrs = channel.attrs | {"cnflow_inputs": inputs}
            attrs["units"] = units.get(name, attrs.get("units", ""))
            if missing:
                dtype = able_to_miss(channel.values.dtype)
                channel.values = channel.values.map(partial(_without, missing), dtype)
            axes = list(channel.other_dims)
            axes.insert(channel.time_axis, dim)
            variables[name] = xr.Variable(axes, _lazy(channel, f"read-{token}-{name}"), attrs)
        if track.time is not None:
            axis, short = Channel(dim, track.time), len(track) <= indexed_samples
            times = track.time.whole() if short else _lazy(axis, f"time-{token}-{dim}")
            coordinates[dim] = xr.Variable(dim, times, _time_attrs(track, steps, reading))
        coordinates |= {name: xr.Variable(name, *label) for name, label in track.labels.items()}
    if unknown := [name for name in units if name not in variables]:
        reading.note(f"units are given for {listed(unknown)}, but there is no such channel")
    return assemble(variables, coordinates, inputs, reading.notes)


def assemble(
    variables: dict[Any, xr.Variable],
    coordinates: dict[Any, xr.Variable],
    inputs: str,
    notes: list[str],
) -> xr.Dataset:
    """A Dataset in which lazy coordinates get no index, since building one would load them."""
    lazy = {name: each for name, each in coordinates.items() if each.chunks is not None}
    loaded = {name: each for name, each in coordinates.items() if name not in lazy}
    attrs = {"cnflow_inputs": inputs, "cnflow_notes": json.dumps(notes, ensure_ascii=False)}
    dataset = xr.Dataset(variables, loaded, attrs)
    return dataset.assign_coords(xr.Coordinates(lazy, indexes={})) if lazy else dataset


def _time_attrs(track: Track, steps: list[list[Any]], reading: Reading) -> dict[str, str]:
    assert track.time is not None
    datetimes = track.time.dtype.kind == "M"
    attrs = {"axis": "T"}
    if track.time_units and not datetimes:
        attrs["units"] = track.time_units
    if datetimes and (zone := reading.zone or reading.zone_of_stamps):
        attrs[ZONE] = str(zone)
    if steps:
        attrs[CLOCK_STEPS] = json.dumps(
            np.array(steps).astype(int if datetimes else float).tolist()
        )
    return attrs


def _without(missing: list[float], values: np.ndarray) -> np.ndarray:
    values = values.astype(able_to_miss(values.dtype), copy=False)
    return np.where(np.isin(values, np.array(missing, values.dtype)), np.nan, values)


def _lazy(channel: Channel, name: str) -> da.Array:
    """A dask array with one task per block, built directly because that is ten times quicker."""
    column, axis = channel.values, channel.time_axis
    chunks = [
        (size,) * (length // size) + (length % size,) * (length % size > 0)
        for length, size in zip(column.shape, _block_shape(channel), strict=True)
    ]
    chunks.insert(axis, chunks.pop(0))
    spans = [enumerate(pairwise(accumulate(sizes, initial=0))) for sizes in chunks]
    graph: dict[Any, Any] = {}
    reader = partial(_read_block, column, axis)
    for block in product(*spans):
        key = (name, *(index for index, _ in block))
        read = Read(reader, tuple(slice(*span) for _, span in block))
        graph[key] = read() if column.in_memory else Task(key, read)
    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), column.dtype))


def _read_block(column: Column, time_axis: int, where: Where) -> np.ndarray:
    others = list(where)
    rows = others.pop(time_axis)
    return np.moveaxis(column.read(rows.start, rows.stop, *others), 0, time_axis)


def _block_shape(channel: Channel) -> list[int]:
    samples, *others = channel.values.shape
    # Short channels are read many at a time, to fill a block.
    room = max(PIECE_SAMPLES // samples, min(channel.interleaved, _INTERLEAVED_CHANNELS))
    widths: list[int] = []
    for length in reversed(others):
        widths.insert(0, max(1, min(length, room // prod(widths))))
    # A power of two, like the detector's tiles: dask then takes neighbouring blocks in turn, and
    # holds few of them. That matters more than following the file's own chunks.
    along = PIECE_SAMPLES if prod(widths) == 1 else _SHORTEST_CHUNK
    return [samples if samples * prod(widths) <= PIECE_SAMPLES else along, *widths]
