"""Which rows of a knot table belong to which channel of the data, by variable and labels."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.groups import NODE, UNNAMED, ChannelGroup
from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.results.labels import COORDINATE, POSITIONS, as_text, label_name, label_names

_NAME = re.compile(r"(.*?)\[([^\[\]=]+=.*)\]")  # as in temp[machine=A,probe=3]
_NEXT_PAIR = re.compile(r",(?=[^,=]+=)")


class Match(NamedTuple):
    group: ChannelGroup
    position: int  # in the group
    labels: dict[str, str]
    rows: np.ndarray | None  # None if the table does not list the channel


def matches(groups: list[ChannelGroup], knots: xr.Dataset) -> list[Match]:
    """One for each channel of the data. No two get the same knots."""
    listing, found, taken = _Listing(knots), [], dict[int, str]()
    for group in groups:
        _check_positions(group, listing)
        for position, labels in enumerate(_labels_of(group)):
            name, entry = group.names[position], listing.find(group, position, labels)
            if entry is not None and taken.setdefault(entry, name) != name:
                raise InputError(
                    f"the table's {str(listing.names[entry])!r} could be {taken[entry]!r} or "
                    f"{name!r}; select the one that it was found in"
                )
            rows = None if entry is None else listing.rows[entry]
            found.append(Match(group, position, labels, rows))
    return found


def events_of(
    match: Match, events: xr.Dataset, parted_by: dict[str, list[str]]
) -> xr.Dataset | None:
    """Those of a channel's machine; None if the table knows no such machine."""
    for key, known in parted_by.items():
        if key not in match.labels and len(known) > 1 and "" not in known:
            raise _ambiguous(match.group.names[match.position], key, known)
        label = match.labels.get(key, known[0] if known else "")
        if known and label not in known:
            return None
        events = events.isel(event=as_text(events[key]) == label)
    return events


def no_match(candidates: list[Match], knots: xr.Dataset) -> InputError:
    """The error for data of which the table covers nothing."""
    if not candidates:
        return InputError("the data has no channel; select at least one")
    listing = _Listing(knots)
    first = next((each for each in candidates if each.group.stem in listing.stems), candidates[0])
    name = first.group.names[first.position]
    for key, label in first.labels.items():
        if (known := set(listing.labels.get(key, ())) - {""}) and label not in known:
            return InputError(
                f"the table has no {key} {label!r}, only {listed(sorted(known))}; "
                "give the data that it was found in, or change that label"
            )
    for key in sorted(listing.needs.keys() - first.labels.keys()):
        if (needing := listing.needs[key] & (listing.stems == first.group.stem)).any():
            return InputError(
                f"the table's {first.group.stem!r} has a {key}, but the data does not say which; "
                f"label it, as in assign_coords({key}={str(listing.labels[key][needing][0])!r})"
            )
    return InputError(
        f"the knot table has no channel {name!r}, only {listed(sorted(set(listing.names)))}; "
        "rename or label the data to match"
    )


class _Listing:
    """The channels that a table lists, each with its name, its labels as text, and its rows."""

    def __init__(self, knots: xr.Dataset) -> None:
        keys, count = label_names(knots), knots.sizes["knot"]
        own = {"name": knots["channel_name"].values} | {k: as_text(knots[k]) for k in keys}
        frames = [pd.DataFrame(own)]
        if "channel_id" in knots:
            twins = {k: as_text(knots[f"channel_{k}"]) for k in keys if f"channel_{k}" in knots}
            frames.append(pd.DataFrame({"name": knots["channel_id"].values} | twins))
        frame = pd.concat(frames, ignore_index=True).fillna("")
        entries = list(frame.groupby(list(frame), sort=False).indices.values())
        frame = frame.iloc[[each[0] for each in entries]].reset_index(drop=True)
        self.rows = [each[each < count] for each in entries]
        self.names = frame.pop("name").to_numpy(str)
        # A name spells out the labels of its dimensions, also in tables that have no others.
        nodes = frame[NODE] if NODE in frame else [""] * len(frame)
        parsed = [_parsed(n.removeprefix(f"{e}/")) for n, e in zip(self.names, nodes, strict=True)]
        in_name = pd.DataFrame([labels for _, labels in parsed], frame.index)
        frame = in_name.combine_first(frame).fillna("")
        self.labels = {str(key): frame[key].to_numpy(str) for key in frame}
        self.needs = {str(key): in_name[key].notna().to_numpy() for key in in_name}
        self.stems = np.array([stem for stem, _ in parsed], str)
        for key in set(keys) - {NODE}:  # an unnamed array's channels are named by their labels
            bare = as_text(self.stems) == self.labels[key]
            self.needs[key] = self.needs.get(key, False) | bare
            self.stems = np.where(bare, UNNAMED, self.stems)
        self.sizes = {key: knots[key].attrs.get(POSITIONS) for key in keys}
        self.of_plant = "machine" in knots and COORDINATE not in knots["machine"].attrs

    def find(self, group: ChannelGroup, position: int, labels: dict[str, str]) -> int | None:
        name, agree = group.names[position], np.ones(len(self.names), bool)
        for key in labels.keys() & self.labels.keys():
            agree &= (self.labels[key] == labels[key]) | (self.labels[key] == "")
        if not (fits := agree & (self.names == name)).any():
            fits = agree & (self.stems == group.stem)
            for key in self.needs.keys() - labels.keys():
                fits &= ~self.needs[key]
        if not fits.any() and group.name is None:
            alone = len(self.names) == 1 and group.variable.ndim == 1
            fits = agree & (alone or np.isin(self.names, list(labels.values())))
        entries = np.flatnonzero(fits).tolist()
        if self.of_plant:  # of which one machine's knots may have been chosen
            entries = [each for each in entries if len(self.rows[each])] or entries[:1]
        if len(entries) > 1:
            for key, own in self.labels.items():
                if len(known := sorted(set(own[entries].tolist()))) > 1:
                    raise _ambiguous(name, key, known)
            raise InputError(f"{name!r} could be {listed(self.names[entries])}; name it as one")
        return entries[0] if entries else None


def _ambiguous(name: str, key: str, known: list[str]) -> InputError:
    return InputError(
        f"{name!r} could belong to several {key}s of the table, {listed(known)}; "
        f"say which, as in data.assign_coords({key}={known[0]!r})"
    )


def _labels_of(group: ChannelGroup) -> Iterator[dict[str, str]]:
    columns = {key: as_text(values).tolist() for key, values in group.layout.columns().items()}
    for position, name in enumerate(group.names):
        labels = {key: each[position] for key, each in columns.items() if each[position]}
        yield labels | _parsed(name)[1]


def _parsed(name: str) -> tuple[str, dict[str, str]]:
    if not (match := _NAME.fullmatch(name)):
        return name, {}
    pairs = (pair.partition("=") for pair in _NEXT_PAIR.split(match[2]))
    return match[1], {label_name(dim): str(as_text([label])[0]) for dim, _, label in pairs}


def _check_positions(group: ChannelGroup, listing: _Listing) -> None:
    """Along a dimension with no labels, a part of the data cannot say which part it is."""
    for dim, coordinate in group.coords.items():
        key, ours = label_name(dim), coordinate.attrs.get(POSITIONS)
        theirs = listing.sizes.get(key)
        if key not in listing.labels or not (size := ours or theirs):
            continue
        known = {*listing.labels[key], *as_text(coordinate.values.ravel())} - {""}
        if (ours and theirs and ours != theirs) or known - set(map(str, range(size))):
            raise InputError(
                f"the data and the table differ along {dim!r}, which lacks labels in one of them; "
                f"label it with assign_coords({dim}=...) before you detect and select"
            )
