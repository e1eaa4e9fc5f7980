"""The samples at hand for one period and its margins: from the files, and a copy of the newest.

The next file is analysed together with the thousands of samples before it. With the copy they
cost one read instead of one for each of many short files, and may be deleted as soon as they
have been analysed. Without it no knot is lost, but one between two files may not be found.
"""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from cnflow.atomic import replacing
from cnflow.phrases import listed
from cnflow.plant import axes, spans
from cnflow.plant.files import SMALL_BYTES, Files
from cnflow.plant.inputs import Input, from_plain, to_plain
from cnflow.plant.spans import Span
from cnflow.readers.join.combine import combine
from cnflow.results.layout import Tick

RECENT = ".recent-samples"
_SPELLINGS: dict[str, Any] = {  # replacements, in this order
    r"(?i:deg(rees?)?|grad)[ _.]*(?=[cfkCFK])|° +": "°",
    r"°?[cC]elsius|°c|^oC|^C$": "°C",
    r"°?[fF]ahrenheit|°f": "°F",
    r"°?[kK]elvin|°[kK]": "K",
    r"^deg(rees?)?$": "°",
    r"percent|pct": "%",
    r"[μu](?=[a-zA-Z])": "u",
    r"\b(sec|seconds?)\b": "s",
    r"\b(hr|hours?)\b": "h",
    r"\bL\b": "l",
    r"[ .]([a-zA-Z]+)[-−]1\b": r"/\1",
    r"[ .]([a-zA-Z]+)[-−](\d)\b": r"/\1\2",
    r"\^|\*\*|\s": "",
    r"(?i)^(rpm|1/min|r/min|rev/min|U/min|min-1)$": "rpm",
    r"(?i)^(bar|psi)([ag]?)$": lambda match: match[0].lower(),
}


@dataclass(frozen=True)
class Recent:
    """All samples that were at hand from `start` on. Of `inputs` it lacks none from there."""

    start: Tick = np.inf
    inputs: Sequence[Input] = ()
    layers: Sequence[xr.Dataset] = ()

    def lacks(self, inputs: Iterable[Input]) -> list[Span]:
        held = {(each.version, each.shift) for each in self.inputs}
        new = (each for each in inputs if (each.version, each.shift) not in held)
        return [s for e in new for s in spans.clipped(_times(e), e.new_from(self.inputs), np.inf)]


def write_recent(recent: Recent, reading: str, path: Path) -> None:
    # NumPy's archive takes any channel name, and reads ten times faster than NetCDF.
    layers = [each.compute() for each in recent.layers]
    about = {
        "start": recent.start,
        "reading": reading,
        "inputs": to_plain(recent.inputs),
        "layers": [
            [[n, v.dims, _text_only(v.attrs), n in each.coords] for n, v in each.variables.items()]
            for each in layers
        ],
    }
    arrays = [_storable(v.values) for each in layers for v in each.variables.values()]
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *arrays, about=np.frombuffer(json.dumps(about).encode(), np.uint8))


def read_recent(path: Path, reading: str) -> Recent:
    """Empty if there is no sound copy of samples that were read with these options."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            about = json.loads(archive["about"].tobytes())
            inputs = from_plain(about["inputs"])
            if "layers" not in about:  # as release 1.0.0 wrote it
                about |= {"layers": [about["variables"]], "reading": inputs[-1].reading}
            if about["reading"] != reading:
                return Recent()
            # An error about these samples names the copy.
            named = {"cnflow_inputs": json.dumps([{"name": str(path)}])}
            arrays, layers = (archive[f"arr_{i}"] for i in range(len(archive))), []
            for variables in about["layers"]:
                channels: dict[str, Any] = {}
                coordinates: dict[str, Any] = {}
                for name, dims, attrs, is_coordinate in variables:
                    variable = xr.Variable(dims, next(arrays), attrs)
                    (coordinates if is_coordinate else channels)[name] = variable
                layers.append(xr.Dataset(channels, coordinates, named))
            return Recent(about["start"], inputs, layers)
    except (FileNotFoundError, BadZipFile, EOFError, LookupError, TypeError, ValueError):
        return Recent()


def _text_only(attrs: dict[Any, Any]) -> dict[str, str]:
    return {k: v for k, v in attrs.items() if isinstance(v, str) and k != "cnflow_inputs"}


def _storable(values: np.ndarray) -> np.ndarray:
    """Without Python objects, in the values or as metadata of their type."""
    return values.astype(str) if values.dtype.kind == "O" else values.view(values.dtype.str)


class _Source(NamedTuple):
    data: xr.Dataset
    times: list[Span]  # where it may count. In this module a span leaves its end out


def window_samples(
    low: Tick,
    high: Tick,
    present: Sequence[Input],
    files: Files,
    recent: Recent,
    *,
    load: bool,
    forced: bool,
) -> list[xr.Dataset]:
    """One Dataset; or more if a channel's units change, since a step between units is no knot.

    With `load`, few enough samples are brought into memory. If `forced`, files count before
    their copy.
    """
    whole = [(low, high)]
    news = recent.lacks(present)
    uncopied = spans.common(spans.united([(-np.inf, recent.start), *news]), whole)
    needed = whole if forced else uncopied
    wanted = {e: times for e in present if (times := _open(spans.common(_times(e), needed)))}
    alone = [e for e in wanted if e.lineage and not any(map(e.competes_with, wanted.keys() - {e}))]
    since = dict.fromkeys(wanted, -np.inf) | {each: wanted[each][0][0] for each in alone}
    opened = [files.open(each, False, since[each]) for each in wanted]
    if load and sum(each.nbytes for each in opened) <= 2 * SMALL_BYTES:
        opened = [files.open(each, True, since[each]) for each in wanted]
    sources = _ranked(list(wanted), opened, list(wanted.values()), files.notes)
    sources += [_Source(each, spans.clipped(whole, recent.start, np.inf)) for each in recent.layers]
    pieces = sorted(_pieces(sources), key=lambda each: each[0])
    order = [name for each in present for name in each.variables]
    layers = []
    for parts in _by_units([piece for _, piece in pieces], files.notes):
        data = combine(parts)
        data = data[[n for n in dict.fromkeys([*order, *data.data_vars]) if n in data.data_vars]]
        layers.append(data.compute() if load and data.nbytes <= SMALL_BYTES else data)
    return layers


def spelling_free(units: str) -> str:
    """The same text for the usual spellings of one unit, such as degC and °C."""
    units = unicodedata.normalize("NFKC", units.replace("º", "°").replace("˚", "°")).strip()
    for pattern, spelling in _SPELLINGS.items():
        units = re.sub(pattern, spelling, units)
    return units


def _times(each: Input) -> list[Span]:
    return [(low, spans.after(high)) for low, high in each.stretches]


def _open(times: list[Span]) -> list[Span]:
    return [(low, high) for low, high in times if low < high]


def _ranked(
    inputs: list[Input], opened: list[xr.Dataset], wanted: list[list[Span]], notes: dict[str, None]
) -> list[_Source]:
    """Of two stretches that overlap, the one that starts later counts, unless it has no values.

    A gap ends a stretch, so one stray stamp does not make a file hide all that lies between.
    """
    ranked: list[tuple[Any, _Source]] = []
    for each, data, times in zip(inputs, opened, wanted, strict=True):
        rivals = [other for other in inputs if other is not each and each.competes_with(other)]
        if not rivals:
            ranked.append(((True, each.start), _Source(data, times)))
            continue
        names = listed(sorted(PurePath(other.name).name for other in [each, *rivals]))
        notes[f"{names} overlap: for each channel there, the one that starts later is used"] = None
        for dim, axis in axes.time_axes(data).items():
            along = data[[name for name, v in data.data_vars.items() if dim in v.dims]]
            for low, high in axes.measure(axis, axes.SHORT_GAP)[1]:
                for span in _open(spans.common([(low, spans.after(high))], times)):
                    filled = axes.between(along, *span).notnull().any().compute()
                    for has_values in (True, False):
                        own = [name for name in filled if filled[name].item() == has_values]
                        rank = (has_values, low, high, each.name)
                        ranked += [(rank, _Source(along[own], [span]))] if own else []
    return [source for _, source in sorted(ranked, key=lambda each: each[0], reverse=True)]


def _pieces(sources: Sequence[_Source]) -> Iterator[tuple[Any, xr.Dataset]]:
    """Each source's samples at the times that no earlier one has, with their start."""
    taken: dict[Any, list[Span]] = defaultdict(list)
    for data, times in sources:
        shares, after = defaultdict(list), {}
        for name in data.data_vars:
            key = tuple(taken[name])
            if key not in after:
                after[key] = tuple(_open(spans.without(times, key))), spans.united([*key, *times])
            shares[after[key][0]].append(name)
            taken[name] = after[key][1]
        for own, names in shares.items():
            part = data if len(names) == len(data.data_vars) else data[names]
            for low, high in own:
                piece = axes.between(part, low, high)
                empty = [dim for dim, axis in axes.time_axes(piece).items() if not axis.size]
                if (piece := piece.drop_dims(empty) if empty else piece).data_vars:
                    yield low, piece


def _by_units(pieces: list[xr.Dataset], notes: dict[str, None]) -> list[list[xr.Dataset]]:
    """The pieces by layer: each channel's first unit, its second, and so on, as last spelt."""
    spelt: dict[Any, dict[str, str]] = defaultdict(dict)
    labels = [
        {n: v.attrs.get("units", "") for n, v in p.data_vars.variables.items()} for p in pieces
    ]
    plain = {units: spelling_free(units) for own in labels for units in set(own.values())}
    for own in labels:
        for name, units in own.items():
            if units:
                spelt[name][plain[units]] = units
    for name, kinds in spelt.items():
        if len(kinds) > 1:
            notes[
                f"the units of {name!r} change ({listed(kinds.values())}), so those stretches are "
                "analysed apart; if only the labels differ, give units"
            ] = None
    layers: dict[int, list[xr.Dataset]] = defaultdict(list)
    for piece, own in zip(pieces, labels, strict=True):
        members: dict[int, dict[Any, str]] = defaultdict(dict)
        for name, units in own.items():
            number = list(spelt[name]).index(plain[units]) if units else 0
            members[number][name] = spelt[name][plain[units]] if units else ""
        for number, chosen in members.items():
            part = piece if chosen == own else piece[list(chosen)].copy()
            for name in chosen if chosen != own else ():
                part.variables[name].attrs = part.variables[name].attrs | {"units": chosen[name]}
            layers[number].append(part)
    return [layers[number] for number in sorted(layers)]
