"""What a report or a view is about: machines with their findings, knots and signals."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import xarray as xr

from cnflow.channels.groups import channels_by_name
from cnflow.display import words
from cnflow.display.drift_words import clock_unit, row_times, time_units
from cnflow.display.health import Health, judged, stored_health
from cnflow.display.ranking import ranking
from cnflow.display.recordings import Recordings, as_function, inputs_of, recordings_of
from cnflow.display.signals import machines_of
from cnflow.display.timeline import Timeline
from cnflow.errors import CnflowError
from cnflow.phrases import counted
from cnflow.results.copies import local_copy
from cnflow.results.findings import Finding
from cnflow.results.folder import chosen_knots, machine_folders
from cnflow.results.given import whole_table
from cnflow.results.kinds import kind_of
from cnflow.results.layout import SECOND
from cnflow.results.netcdf import read_table
from cnflow.results.selection import select, selected_range
from cnflow.results.table import ANALYSED, CHANNEL_VARIABLES, KNOT_VARIABLES, ZONE, build_table
from cnflow.storage.paths import Place, user_place

_SELECTORS = ("machine", "channel", "start", "end")


class Subject:
    def __init__(
        self,
        table: xr.Dataset,
        recordings: Recordings,
        machines: Sequence[Health] = (),
        selection: dict[str, Any] | None = None,
    ) -> None:
        """`table` holds knots, cycles, windows or drift. `selection` is as in `open_knots`."""
        machine, channel, start, end = map((selection or {}).get, _SELECTORS)
        self.has_knots, self.recordings = kind_of(table) == "knots", recordings
        unit = None
        if not self.has_knots:
            machines = [judged(table, start, end), *machines]
            unit = None if row_times(table).dtype.kind == "M" else clock_unit(table)[:2]
            table = _bare_channels(table, recordings)
        knots = whole_table(table)
        knots = select(knots, machine, channel, start, end) if selection else knots
        self.machines = sorted(machines, key=lambda each: each.condition.urgency, reverse=True)
        self.axis, self.owners = Timeline(knots, unit), machines_of(knots)
        self._names, self._of_some_channels = knots["channel_id"].values, channel is not None
        self._range = selected_range(knots)
        self.onsets = self._onsets()
        self.ranking = ranking(knots, list(self.onsets))
        self.zones = self._zones(knots)
        self.knots = knots.assign(
            routine=("knot", self.ranking.is_routine),
            channel_zone=("channel", np.array([self.zones[each] for each in self.owners], str)),
        )

    @property
    def title(self) -> str:
        machines = list(
            filter(None, dict.fromkeys([*(e.name for e in self.machines), *self.zones]))
        )
        files = list(dict.fromkeys(each["name"] for each in inputs_of(self.knots)))
        if machines:
            about = machines[0] if len(machines) == 1 else counted(len(machines), "machine")
        elif files:
            more = f" and {counted(len(files) - 1, 'more file')}" * (len(files) > 1)
            about = PureWindowsPath(files[0]).name + more
        else:
            about = counted(len(self._names), "channel") if len(self._names) else "a machine"
        return f"{'Findings' if self.machines else 'Knots'} in {about}"

    @property
    def is_selection(self) -> bool:
        return self._of_some_channels or self._range != (-np.inf, np.inf)

    @property
    def period(self) -> str:
        """The times that are shown, on the machines' clock if they share one."""
        zones, (units, size) = set(self.zones.values()), self.axis.unit
        zone, sd = (
            zones.pop() if len(zones) == 1 else "UTC",
            min(self.axis.length / size / 1e3, 0.5),
        )
        times = (self.axis.ends or ()) if size == 1 else np.array(self.axis.span) / size
        ends = (words.moment(end, sd, units, zone) for end in times if self.axis.ends)
        chosen = f" · {counted(len(self._names), 'channel')}" * self._of_some_channels
        return "Selection: " * self.is_selection + " to ".join(ends) + chosen

    def holds(self, machine: str, finding: Finding) -> bool:
        """Whether a finding stood during the selected times, in one of the selected channels."""
        low, high = self._range
        if finding.onset >= high or (finding.end is not None and finding.end < low):
            return False
        in_channel = self.channels_of(machine, finding) or not finding.channel_name
        return bool(in_channel or not self._of_some_channels)

    def channels_of(self, machine: str, finding: Finding) -> list[int]:
        """Those that show a finding, the best first. Only a plant names both of their machines."""
        is_own = (self.owners == machine) | (self.owners == "") | (not machine)
        names = dict.fromkeys([finding.channel_name, *finding.channels])
        return [
            i for name in names for i in np.flatnonzero(is_own & (self._names == name)).tolist()
        ]

    def _onsets(self) -> dict[int, list[float]]:
        """For each channel with open findings, the most urgent first, their onsets as positions."""
        onsets: dict[int, list[float]] = {}
        for machine in self.machines:
            for finding in (e for e in machine.condition.open if self.holds(machine.name, e)):
                at = finding.onset / (SECOND if isinstance(finding.onset, int) else 1)
                for index in self.channels_of(machine.name, finding):
                    onsets.setdefault(index, []).append(at)
        return onsets

    def _zones(self, knots: xr.Dataset) -> dict[str, str]:
        """Each machine's time zone; empty if it is unknown, or if its times are no dates."""
        known = {e.get("machine"): e.get("read", {}).get("timezone") for e in inputs_of(knots)}
        known |= {each.name: each.condition.zone for each in self.machines if each.condition.zone}
        is_dated = knots["time"].dtype.kind == "M"
        return {
            name: (known.get(name) or knots.attrs.get(ZONE, "")) * is_dated
            for name in self.owners.tolist()
        }


def subject_of(
    source: Any, recordings: Any, tables: Sequence[xr.Dataset] = (), most_knots: int | None = None
) -> Subject:
    """Of a table, or of the path of stored results. The arguments are those of `write_report`."""
    machines = list(map(judged, tables))
    if isinstance(source, str | os.PathLike):
        table, stored = _stored(place := user_place(source), {}, most_knots)
        recordings = recordings_of(table, place) if recordings is None else recordings
        return Subject(table, as_function(recordings, table), [*stored, *machines])
    return Subject(source, as_function(recordings, source), machines)


def stored_subject(
    place: Place, moved: Sequence[str], selection: dict[str, Any], most_knots: int | None = None
) -> Subject:
    """Of a plant's results, or of a file with any table. `moved` names its recording."""
    table, machines = _stored(place, selection, most_knots)
    return Subject(table, recordings_of(table, place, moved), machines, selection)


def _stored(
    place: Place, selection: dict[str, Any], most_knots: int | None
) -> tuple[xr.Dataset, list[Health]]:
    with local_copy(place) as path:
        if not path.is_dir():
            return read_table(path, ("knots", "cycles", "windows", "drift")), []
        table = chosen_knots(path, **selection, most_knots=most_knots)
        folders, times = machine_folders(path), [selection.get(key) for key in ("start", "end")]
        names = dict.fromkeys(machines_of(table).tolist())
        return table, [stored_health(name, folders[name], *times) for name in names]


def _bare_channels(table: xr.Dataset, recordings: Recordings) -> xr.Dataset:
    """A knot table with no knots, and with the channels of the recording that `table` is of."""
    times = row_times(table)
    last, found = times[-1] if len(times) else np.zeros(1, times.dtype)[0], {}
    with suppress(CnflowError, OSError):  # the findings are worth showing without their signals
        if (recording := recordings(table.attrs.get("machine"), last)) is not None:
            found = channels_by_name(recording, table.attrs.get("cnflow_dim"))
    rows = []
    for name, (group, _) in found.items():
        size = group.variable.sizes[group.dim]
        ends = [0, size - 1] if group.axis is None or not size else group.axis[[0, -1]].values
        rows.append((name, group.units, *np.asarray(ends, times.dtype), np.nan, size, 0, ANALYSED))
    columns = {name: [row[i] for row in rows] for i, name in enumerate(CHANNEL_VARIABLES)}
    typed = {n: np.array(columns[n], times.dtype) for n in ("channel_start", "channel_end")}
    bare = build_table(
        dict.fromkeys(KNOT_VARIABLES, ()) | {"time": times[:0]},
        columns | typed,
        axis_units=time_units(table),
        method="",
        options="{}",
    )
    kept = (ZONE, "source", "cnflow_inputs", "cnflow_dim")
    return bare.assign_attrs({key: table.attrs[key] for key in kept if key in table.attrs})
