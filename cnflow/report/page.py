"""What the report says, in the order in which a maintenance engineer asks for it."""

import json
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from cnflow.analysis.events import events
from cnflow.display import closeup, timeline, words
from cnflow.display.recordings import CHANGED, Recordings
from cnflow.errors import CnflowError
from cnflow.phrases import counted
from cnflow.report import overview
from cnflow.report.cycle_section import cycle_sections
from cnflow.report.findings import event_sentences
from cnflow.results.given import whole_table
from cnflow.results.table import ANALYSED, CHANNEL_VARIABLES, CONSTANT, EMPTY, TOO_SHORT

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


def render_cycles(cycles: xr.Dataset) -> str:
    sections = cycle_sections([cycles])
    return _template("cycles-alone.html").render(
        sections=sections, findings=_drift_sentences(sections), source=cycles.attrs["source"]
    )


def render(knots: xr.Dataset, recordings: Recordings, cycles: Sequence[xr.Dataset]) -> str:
    knots = whole_table(knots)
    ranked, axis = words.by_severity(knots), timeline.Timeline(knots)
    channels = _channels(knots, ranked, axis)
    bands, undrawn = overview.bands(knots, recordings, axis)
    repeats = overview.repeats(knots, bands, channels)
    for index, band in bands.items():
        channels[index] |= _drawing(band, axis, channels[index]["rows"])
    for index, original in repeats.items():
        channels[original]["repeated_by"].append(channels[index]["name"])
    is_original = ~np.isin(knots["channel_index"].values, list(repeats))
    originals = knots.isel(knot=is_original)
    coinciding = events(originals, None)
    sections = cycle_sections(cycles)
    with_knots = [channel for channel in channels if len(channel["rows"])]
    skipped = [channel for channel in channels if channel["status"] != ANALYSED]
    inputs = json.loads(knots.attrs.get("cnflow_inputs", "[]"))
    return _template("report.html").render(
        plant="channel_machine" in knots,
        findings=_drift_sentences(sections) + event_sentences(originals, coinciding, axis),
        sections=sections,
        count=axis.weights.sum(),
        kinds=words.KINDS,
        colours=words.COLOURS,
        orders=np.unique(knots["order"].values).tolist(),
        kinds_counted=words.kinds_counted(knots["order"].values, axis.weights),
        period=[words.moment(end, axis.length / 100, axis.units) for end in axis.ends or []],
        dated=knots["time"].dtype.kind == "M",
        samples=int(knots["samples_used"].sum()),
        channel_count=len(channels),
        busy_count=len(with_knots),
        skipped_count=len(skipped),
        machines=_machines(channels, axis),
        unfolded=len(with_knots) <= _OPEN_UP_TO,
        in_view=lambda rows: len(rows) if len(rows) < 2 * _ROWS_IN_VIEW else _ROWS_IN_VIEW,
        ticks=axis.ticks(),
        strip=(axis.columns, timeline.HEIGHT, timeline.HEIGHT + timeline.SIGNAL_HEIGHT),
        drawn=bool(bands),
        undrawn=undrawn,
        picture=(closeup.WIDTH, closeup.HEIGHT),
        cards=_cards(knots, ranked[is_original[ranked]], channels, recordings),
        per_channel=_CLOSE_UPS_PER_CHANNEL,
        skipped=_by_reason(skipped),
        events=_events(coinciding, axis.units),
        listing=_listing(knots, ranked, channels),
        inputs=list(dict.fromkeys(entry["name"] for entry in inputs)),
        inputs_named=_INPUTS_NAMED,
        notes=json.loads(knots.attrs.get("cnflow_notes", "[]")),
        attrs=knots.attrs,
    )


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cnflow.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["counted"] = counted
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    return environment.get_template(name)


def _drift_sentences(sections: list[dict]) -> list[str]:
    return [
        f"{section['machine']}: {sentence}" if section["machine"] else sentence
        for section in sections
        for sentence in section["findings"]
    ]


def _channels(knots: xr.Dataset, ranked: np.ndarray, axis: timeline.Timeline) -> list[dict]:
    """One entry per channel; its ``rows`` are its knots, most severe first."""
    column = {name: knots[name].values for name in (*CHANNEL_VARIABLES, "severity", "time")}
    size = knots.sizes["channel"]
    machines = knots["channel_machine"].values if "channel_machine" in knots else [""] * size
    rows_of = pd.Series(ranked).groupby(knots["channel_index"].values[ranked]).indices
    covered = np.nan_to_num([axis.share(column[n]) for n in ("channel_start", "channel_end")])
    channels = []
    for index in range(size):
        rows = ranked[rows_of.get(index, [])]
        used, missing = column["samples_used"][index], column["samples_missing"][index]
        channels.append(
            {
                "index": index,
                "machine": str(machines[index]),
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
                "worst": column["severity"][rows[0]] if len(rows) else -np.inf,
                "severity": words.number(column["severity"][rows[0]], 2) if len(rows) else "",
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
    """Machines, and the channels of each, with the most severe knot first."""
    of_machine: dict[str, list[dict]] = {}
    for channel in sorted(channels, key=lambda channel: -channel["worst"]):
        of_machine.setdefault(channel["machine"], []).append(channel)
    machines = []
    for name, own in of_machine.items():
        rows = np.concatenate([channel["rows"] for channel in own])
        ends = [channel["covered"] for channel in own if channel["status"] != EMPTY] or [0]
        bare = [channel for channel in own if not (len(channel["rows"]) or channel["signal"])]
        machines.append(
            {
                "name": name,
                "count": sum(channel["count"] for channel in own),
                "severity": own[0]["severity"],
                "covered": [np.min(ends), np.max(ends)],
                "histogram": axis.histogram(rows),
                "size": len(own),
                "busy": sum(len(channel["rows"]) > 0 for channel in own),
                "strips": [c for c in own if len(c["rows"]) or c["signal"]],
                "quiet": [c["name"] for c in bare if c["status"] == ANALYSED],
                "skipped": sum(channel["status"] != ANALYSED for channel in own),
            }
        )
    return machines


def _fair_choice(ranked: np.ndarray, channels: list[dict], each: int, total: int) -> np.ndarray:
    """`total` rows, most severe first, preferring each channel's `each` most severe."""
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


def _events(table: xr.Dataset, units: str) -> list[dict]:
    """The most severe of the events that reach several channels, in order of time."""
    shared = table.drop_dims("knot").isel(event=table["channel_count"].values > 1)
    worst = shared.sortby(["severity", "channel_count"]).tail(event=_EVENTS).sortby("time")
    column = {name: variable.values for name, variable in worst.variables.items()}
    return [
        {
            "time": words.moment(column["time"][i], column["lead_sd"][i], units),
            "machine": column["machine"][i] if "machine" in column else "",
            "channels": column["channels"][i],
            "first": column["first_channel"][i] if column["lead_is_certain"][i] else "",
            "lead": words.span(column["lead"][i], units),
        }
        for i in range(worst.sizes["event"])
    ]


def _listing(knots: xr.Dataset, ranked: np.ndarray, channels: list[dict]) -> dict[str, Any]:
    """The data of the searchable list, most severe first."""
    rows = _fair_choice(ranked, channels, _LISTED_PER_CHANNEL, _LISTED)
    time_rank = knots["time"].values[rows].argsort(kind="stable").argsort().tolist()
    indices = knots["channel_index"].values[rows].tolist()
    shown = ("order", "time", "time_margin", "jump", "severity", "flags")
    return {
        "total": sum(channel["count"] for channel in channels),
        "kinds": words.KINDS,
        "channels": [[c["machine"], c["name"], c["count"]] for c in channels],
        "knots": [
            [index, rank, *(knot[key] for key in shown)]
            for index, rank, knot in zip(
                indices, time_rank, words.describe(knots, rows), strict=True
            )
        ],
    }
