"""What the report says, in the order in which a maintenance engineer asks for it."""

import json
from base64 import b64encode
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from cnflow.analysis.events import events
from cnflow.display import closeup, timeline, words
from cnflow.display.findings import Drawing, png, render
from cnflow.display.recordings import CHANGED, Recordings, inputs_of
from cnflow.display.subject import Subject
from cnflow.errors import CnflowError
from cnflow.report import overview
from cnflow.report.events import event_sentences
from cnflow.results.labels import as_text
from cnflow.results.table import ANALYSED, CHANNEL_VARIABLES, CONSTANT, EMPTY, TOO_SHORT
from cnflow.storage.atomic import replacing
from cnflow.storage.paths import Given, Place

_PICTURES = 36  # of findings and cycles
_CLOSE_UPS, _CLOSE_UPS_PER_CHANNEL = 12, 2
_LISTED, _LISTED_PER_CHANNEL = 5000, 3
_EVENTS = 8
_OPEN_UP_TO = 40  # with more channels than this that have knots, machines start folded
_ROWS_IN_VIEW = 15  # of a long list of machines or channels; the rest are folded
_INPUTS_NAMED = 50
_REASONS = {
    CONSTANT: "Every valid sample has the same value: the sensor may be stuck, off or unused.",
    EMPTY: "There is no valid sample.",
    TOO_SHORT: "There are too few valid samples to fit both sides of a knot.",
}


def save(page: str, path: Given | Place) -> None:
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def page_of(subject: Subject) -> str:
    knots, ranked, axis, drawn = subject.knots, subject.ranking.knots, subject.axis, count()

    def embedded(draw: Drawing) -> str:
        has_room = next(drawn) < _PICTURES
        return f"data:image/png;base64,{b64encode(png(draw)).decode()}" if has_room else ""

    channels = _channels(subject)
    bands, undrawn = overview.bands(subject)
    repeats = overview.repeats(knots, bands, channels)
    for index, band in bands.items():
        channels[index] |= _drawing(band, axis, channels[index]["rows"])
    for index, original in repeats.items():
        channels[original]["repeated_by"].append(channels[index]["name"])
    is_original = ~np.isin(knots["channel_index"].values, list(repeats))
    originals = knots.isel(knot=is_original)
    coinciding = events(originals, None)
    ranked_originals = ranked[is_original[ranked]]
    among_originals = (np.cumsum(is_original) - 1)[ranked_originals]
    with_knots = [channel for channel in channels if len(channel["rows"])]
    skipped = [channel for channel in channels if channel["status"] != ANALYSED]
    return render(
        "cnflow.report",
        "report.html",
        subject,
        embedded,
        plant="channel_machine" in knots,
        unfold_cycles=not subject.has_knots,
        unusual=event_sentences(originals, among_originals, coinciding, axis),
        count=axis.weights.sum(),
        number=words.number,
        kinds=words.KINDS,
        colours=words.COLOURS,
        orders=np.unique(knots["order"].values).tolist(),
        kinds_counted=words.kinds_counted(knots["order"].values, axis.weights),
        dated=knots["time"].dtype.kind == "M",
        samples=int(knots["samples_used"].sum()),
        channel_count=len(channels),
        busy_count=len(with_knots),
        skipped_count=len(skipped),
        machines=_machines([channels[index] for index in subject.ranking.channels], axis),
        unfolded=len(with_knots) <= _OPEN_UP_TO,
        in_view=lambda rows: len(rows) if len(rows) < 2 * _ROWS_IN_VIEW else _ROWS_IN_VIEW,
        ticks={zone: axis.ticks(zone) for zone in set(subject.zones.values())},
        strip=(axis.columns, timeline.HEIGHT, timeline.HEIGHT + timeline.SIGNAL_HEIGHT),
        drawn=bool(bands),
        undrawn=undrawn,
        picture=(closeup.WIDTH, closeup.HEIGHT),
        cards=_cards(knots, ranked_originals, channels, subject.recordings),
        per_channel=_CLOSE_UPS_PER_CHANNEL,
        skipped=_by_reason(skipped),
        events=_events(coinciding, originals, subject),
        listing=_listing(knots, ranked, channels),
        inputs=list(dict.fromkeys(entry["name"] for entry in inputs_of(knots))),
        inputs_named=_INPUTS_NAMED,
        notes=json.loads(knots.attrs.get("cnflow_notes", "[]")),
        attrs=knots.attrs,
    )


def _channels(subject: Subject) -> list[dict]:
    """One entry per channel; its ``rows`` are its knots, by rank."""
    knots, axis = subject.knots, subject.axis
    column = {name: knots[name].values for name in (*CHANNEL_VARIABLES, "severity")}
    ends = [axis.share(column[name]) for name in ("channel_start", "channel_end")]
    covered = np.nan_to_num(ends).clip(0, 1)
    channels = []
    for index, rows in enumerate(subject.ranking.of_channel):
        onsets = (np.array(subject.onsets.get(index, [])) - axis.span[0]) / (axis.length or 1)
        used, missing = column["samples_used"][index], column["samples_missing"][index]
        channels.append(
            {
                "index": index,
                "machine": str(subject.owners[index]),
                "name": str(column["channel_id"][index]),
                "units": str(column["channel_units"][index]),
                "status": str(column["status"][index]),
                "missing_percent": round(100 * missing / max(used + missing, 1)),
                "covered": np.round(axis.columns * covered[:, index], 1).tolist(),
                "rows": rows,
                "count": int(axis.weights[rows].sum()),
                "marks": axis.marks(rows),
                "signal": "",
                "repeated_by": [],
                "is_suspect": index in subject.onsets,
                "onsets": np.round(axis.columns * onsets[abs(onsets - 0.5) <= 0.5], 1).tolist(),
                "worst": np.nan_to_num(column["severity"][rows]).max(initial=0),
            }
        )
    return channels


def _drawing(band: np.ndarray, axis: timeline.Timeline, rows: np.ndarray) -> dict[str, Any]:
    low, high = np.nanmin(band), np.nanmax(band)
    return {
        "signal": timeline.band_path(band),
        "guides": axis.guides(rows),
        "range": [words.beside(level, high - low) for level in (low, high)],
    }


def _machines(channels: list[dict], axis: timeline.Timeline) -> list[dict]:
    """Machines, and the channels of each, in the order of `channels`."""
    of_machine: dict[str, list[dict]] = {}
    for channel in channels:
        of_machine.setdefault(channel["machine"], []).append(channel)
    machines = []
    for name, own in of_machine.items():
        rows = np.concatenate([channel["rows"] for channel in own])
        ends = [channel["covered"] for channel in own if channel["status"] != EMPTY] or [0]
        bare = [channel for channel in own if not _has_strip(channel)]
        machines.append(
            {
                "name": name,
                "count": sum(channel["count"] for channel in own),
                "worst": max(channel["worst"] for channel in own),
                "covered": [np.min(ends), np.max(ends)],
                "histogram": axis.histogram(rows),
                "size": len(own),
                "busy": sum(len(channel["rows"]) > 0 for channel in own),
                "strips": list(filter(_has_strip, own)),
                "quiet": [c["name"] for c in bare if c["status"] == ANALYSED],
                "skipped": sum(channel["status"] != ANALYSED for channel in own),
            }
        )
    return machines


def _has_strip(channel: dict) -> bool:
    return bool(len(channel["rows"]) or channel["signal"] or channel["is_suspect"])


def _fair_choice(ranked: np.ndarray, channels: list[dict], each: int, total: int) -> np.ndarray:
    """`total` rows by rank, preferring each channel's first `each`."""
    preferred = np.isin(ranked, [row for channel in channels for row in channel["rows"][:each]])
    return ranked[np.sort(np.argsort(~preferred, kind="stable")[:total])]


def _cards(
    knots: xr.Dataset, ranked: np.ndarray, channels: list[dict], recordings: Recordings
) -> list[dict]:
    rows = _fair_choice(ranked, channels, _CLOSE_UPS_PER_CHANNEL, _CLOSE_UPS)
    cards = words.describe(knots, rows)
    for row, card in zip(rows, cards, strict=True):
        channel = channels[knots["channel_index"].values[row]]
        own = np.sort(channel["rows"])
        card |= {"picture": None, "remark": "", "repeated_by": channel["repeated_by"]}
        try:
            recording = recordings(card["machine"] or None, knots["time"].values[row])
            if recording is None:
                continue
            position = int(np.searchsorted(own, row))
            card["picture"] = closeup.close_up(recording, knots.isel(knot=own), position)
            if recording.attrs.get(CHANGED):
                card["remark"] = "The recording was copied or changed after it was analysed."
        except (CnflowError, OSError) as error:
            card["remark"] = f"No close-up from this recording: {error}"
    return cards


def _by_reason(skipped: list[dict]) -> list[dict]:
    names: dict[str, dict[str, list[str]]] = {}
    for channel in skipped:
        of_status = names.setdefault(channel["status"], {})
        of_status.setdefault(channel["machine"], []).append(channel["name"])
    return [
        {
            "status": status,
            "reason": _REASONS.get(status, ""),
            "count": sum(map(len, of_status.values())),
            "names": of_status,
        }
        for status, of_status in sorted(names.items())
    ]


def _events(table: xr.Dataset, knots: xr.Dataset, subject: Subject) -> list[dict]:
    """Of the events that reach several channels, the most severe, with the routine ones last."""
    is_unusual = np.isin(table["event"], table["event_index"].values[~knots["routine"].values])
    shared = table.drop_dims("knot").assign(unusual=("event", is_unusual))
    shared = shared.isel(event=table["channel_count"].values > 1)
    worst = (
        shared.sortby(["unusual", "severity", "channel_count"]).tail(event=_EVENTS).sortby("time")
    )
    units = subject.axis.units
    column = {name: variable.values for name, variable in worst.variables.items()}
    machines = as_text(column.get("machine", [""] * worst.sizes["event"])).tolist()
    zones = [subject.zones.get(machine, "") for machine in machines]
    return [
        {
            "time": words.moment(column["time"][i], column["lead_sd"][i], units, zones[i]),
            "machine": machines[i],
            "channels": column["channels"][i],
            "first": column["first_channel"][i] if column["lead_is_certain"][i] else "",
            "lead": words.span(column["lead"][i], units),
        }
        for i in range(worst.sizes["event"])
    ]


def _listing(knots: xr.Dataset, ranked: np.ndarray, channels: list[dict]) -> dict[str, Any]:
    """The data of the searchable list, by rank."""
    rows = _fair_choice(ranked, channels, _LISTED_PER_CHANNEL, _LISTED)
    keys = (knots["time"].values, np.abs(knots["jump"].values), knots["severity"].values)
    places = [key[rows].argsort(kind="stable").argsort() for key in keys]  # by which it sorts
    numbers = np.column_stack([knots["channel_index"].values[rows], *places]).tolist()
    shown = ("order", "time", "time_margin", "jump", "severity", "flags")
    return {
        "total": sum(channel["count"] for channel in channels),
        "kinds": words.KINDS,
        "channels": [[c["machine"], c["name"], c["count"]] for c in channels],
        "knots": [
            [*own, *(knot[key] for key in shown)]
            for own, knot in zip(numbers, words.describe(knots, rows), strict=True)
        ],
    }
