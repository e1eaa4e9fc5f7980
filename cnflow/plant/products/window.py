"""The samples at hand for a stretch of time: from the files, and from the copy of the newest."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.channels import axes
from cnflow.errors import UnreachableError
from cnflow.phrases import listed
from cnflow.plant.files import SMALL_BYTES
from cnflow.plant.inputs.input import Input, Timeline
from cnflow.plant.inputs.opening import Files, UnreadableError
from cnflow.plant.store.recent import Recent
from cnflow.readers.join.combine import combine
from cnflow.results import spans
from cnflow.results.layout import Tick
from cnflow.results.spans import Span

_WORTH_LOADING = 1 / 8  # of a small file; then all of it is read, for the periods beside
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


class _Source(NamedTuple):
    data: xr.Dataset
    times: list[Span]  # where it may count. In this module a span leaves its end out


@dataclass
class Window:
    """Where its samples are. A worker reads them."""

    low: Tick
    high: Tick
    present: Sequence[Input]
    files: Files
    recent: Recent
    forced: bool  # by a backfill, for which files count before their copy

    def layers(self) -> list[xr.Dataset]:
        """One Dataset; or more if a channel's units change, since a step between units is no knot.

        Few enough samples are brought into memory.
        """
        whole, recent, notes = [(self.low, self.high)], self.recent, self.files.log.notes
        uncopied = spans.united([(-np.inf, recent.start), *recent.lacks(self.present)])
        needed = whole if self.forced else spans.common(uncopied, whole)
        wanted = {e: times for e in self.present if (times := _open(spans.common(e.times, needed)))}
        timeline = Timeline(wanted)
        rivals = {each: timeline.rivals(each) for each in wanted}
        since = {e: t[0][0] if e.lineage and not rivals[e] else -np.inf for e, t in wanted.items()}
        opened = {each: self.files.open(each, False, since[each]) for each in wanted}
        if sum(each.nbytes for each in opened.values()) <= 2 * SMALL_BYTES:
            for each, times in wanted.items():
                if spans.length(times) >= _WORTH_LOADING * spans.length(each.stretches):
                    opened[each] = self.files.open(each, True, since[each])
        sources = _ranked(opened, wanted, rivals, notes)
        sources += [_Source(e, spans.clipped(whole, recent.start, np.inf)) for e in recent.layers()]
        pieces = sorted(_pieces(sources), key=lambda each: each[0])
        order = [name for each in self.present for name in each.variables]
        layers = []
        for parts in _by_units([piece for _, piece in pieces], notes):
            data = combine(parts)
            data = data[
                [n for n in dict.fromkeys([*order, *data.data_vars]) if n in data.data_vars]
            ]
            layers.append(data.compute() if data.nbytes <= SMALL_BYTES else data)
        return layers

    @contextmanager
    def blaming_files(self) -> Iterator[None]:
        """Turn a failure into an `UnreadableError`, if one of the files is its cause."""
        try:
            yield
        except (UnreadableError, UnreachableError):
            raise
        except Exception:
            for each in self.present:
                self.files.check(each, self.low, self.high)
            raise


def spelling_free(units: str) -> str:
    """The same text for the usual spellings of one unit, such as degC and °C."""
    units = unicodedata.normalize("NFKC", units.replace("º", "°").replace("˚", "°")).strip()
    for pattern, spelling in _SPELLINGS.items():
        units = re.sub(pattern, spelling, units)
    return units


def _open(times: list[Span]) -> list[Span]:
    return [(low, high) for low, high in times if low < high]


def _ranked(
    opened: dict[Input, xr.Dataset],
    wanted: dict[Input, list[Span]],
    rivals_of: dict[Input, list[Input]],
    notes: dict[str, None],
) -> list[_Source]:
    """Of two stretches that overlap, the one that starts later counts, unless it has no values.

    A gap ends a stretch, so one stray stamp does not make a file hide all that lies between.
    """
    ranked: list[tuple[Any, _Source]] = []
    for each, data in opened.items():
        times, rivals = wanted[each], rivals_of[each]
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
