"""Join recordings that may overlap, or differ in units. Here a span leaves its end out."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import xarray as xr

from cnflow.channels import axes
from cnflow.phrases import listed
from cnflow.readers.join.combine import combine
from cnflow.readers.spelling.units import spelling_free
from cnflow.results import spans
from cnflow.results.spans import Span


class Source(NamedTuple):
    data: xr.Dataset
    times: list[Span]  # where it may count


def spliced(sources: Sequence[Source], notes: dict[str, None]) -> list[xr.Dataset]:
    """Earlier sources count first. A channel whose units change goes on in a further Dataset."""
    pieces = sorted(_pieces(sources), key=lambda each: each[0])
    return [combine(parts) for parts in _by_units([piece for _, piece in pieces], notes)]


def nonempty(times: list[Span]) -> list[Span]:
    return [(low, high) for low, high in times if low < high]


def _pieces(sources: Sequence[Source]) -> Iterator[tuple[Any, xr.Dataset]]:
    """Each source's samples at the times that no earlier one has, with their start."""
    taken: dict[Any, list[Span]] = defaultdict(list)
    for data, times in sources:
        shares, after = defaultdict(list), {}
        for name in data.data_vars:
            key = tuple(taken[name])
            if key not in after:
                after[key] = (
                    tuple(nonempty(spans.without(times, key))),
                    spans.united([*key, *times]),
                )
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
