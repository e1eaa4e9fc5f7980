"""From the pieces of a table, in whatever format it came, to tracks."""

import re
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.convert.other_rows import OtherRows
from cnflow.readers.convert.series import OWN, STATES, Series
from cnflow.readers.infer.checks import (
    check_cells_are_kept,
    check_not_merged,
)
from cnflow.readers.infer.keys import KeyWatch, rows_by_key
from cnflow.readers.infer.quality import Quality
from cnflow.readers.infer.roles import Roles, find_roles
from cnflow.readers.limits import check_columns
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.cells import ACTIVE, INACTIVE, NO_STATE
from cnflow.readers.spelling.names import split_units
from cnflow.readers.spelling.numbers import (
    NumberColumn,
    encoded,
    matching,
    states_of,
    trimmed,
)
from cnflow.readers.table import SAMPLE_ROWS, Table
from cnflow.readers.time.clocks import Clock, Stamps, ranks, times_of
from cnflow.readers.tracks import Channel, Column, Track, sharing_times

_SENTINELS = (-9999.0, -99999.0, -32768.0, -7999.0, -999.0)  # loggers' marks, but possible values
_NO_TAG = re.compile(r"|\$RT_\w+\$")  # Siemens panels log their own state as $RT_OFF$
_SETPOINT = re.compile(r"(?i)set ?point|target|soll|\bsp\b")


@dataclass
class _Group:
    """Columns that share a clock."""

    clock: Clock | None
    columns: list[int]
    other_rows: OtherRows
    series: dict[tuple[str, ...], Series] = field(default_factory=dict)


class _LateKey(Exception):
    """Rows beyond the first have shown that the column in `args` is a key."""


def table_tracks(table: Table, reading: Reading) -> list[Track]:
    pieces = (piece for piece in table.pieces() if len(piece))
    if (first := next(pieces, None)) is None or not first.num_columns:
        return []
    roles = find_roles(table, first.slice(0, SAMPLE_ROWS), reading)
    typed = table.typed_pieces and table.typed_pieces(roles.plain_types(), roles.decimal)
    collector = _Collector(roles, reading)
    try:
        for piece in typed or chain([first], pieces):
            collector.add(piece)
    except _LateKey as late:
        schema = replace(table.schema, further_keys=table.schema.further_keys + late.args)
    else:
        for note in roles.notes():
            reading.note(note)
        return collector.tracks()
    del collector, pieces, typed  # and with them an open query
    return table_tracks(replace(table, schema=schema), reading)


class _Collector:
    """Is given every piece by `add`, and sorts its rows into series."""

    def __init__(self, roles: Roles, reading: Reading) -> None:
        table, good = roles.sampled, reading.options.good_quality
        self._roles, self._long, self._reading = roles, roles.long, reading
        self._header, self._parsers = table.header, table.parsers
        self._watch = KeyWatch(table, roles.spare, roles.long is not None)
        self._qualities = [
            (Quality(i, table.header.names[i], good), [*covered, OWN, STATES])
            for i, covered in roles.qualities.items()
        ]
        self._groups = [
            _Group(clock, own, OtherRows(table.header, table.sample, table.kinds, own, clock))
            for clock, own in roles.groups
        ]
        self._suspects: dict[float, str] = {}

    def add(self, piece: pa.Table) -> None:
        for group in self._groups:
            timed, times = group.clock.parse(piece) if group.clock else (None, [])
            self._add_rows(group, piece, times, group.other_rows.keep(piece, timed, times))

    def _add_rows(self, group: _Group, rows: pa.Table, times: list[Any], keep: np.ndarray) -> None:
        if not keep.all():
            rows, times = rows.filter(keep), [each[keep] for each in times]
        if not len(rows):
            return
        long = self._long
        by_key: list[Any] = list(rows_by_key(rows, long.keys)) if long else [((), slice(None))]
        if untagged := [own for key, own in by_key if key and all(map(_NO_TAG.fullmatch, key))]:
            keep = ~np.isin(np.arange(len(rows)), np.concatenate(untagged))
            return self._add_rows(group, rows, times, keep)
        if self._watch:
            self._watch.see(rows, ranks(times) if times else np.full(len(rows), np.nan), by_key)
            has_days = isinstance(group.clock, Stamps) or getattr(group.clock, "has_days", False)
            if (missed := self._watch.missed(has_days)) is not None:
                raise _LateKey(missed)
        values, words, units = self._values(group, rows)
        spellings, which = encoded(units) if units else (None, keep)
        for key, chosen in by_key:
            if key not in group.series:
                group.series[key] = Series(".".join(filter(None, key)), self._reading)
                check_columns(len(group.series))
            series, own = group.series[key], {i: each[chosen] for i, each in values.items()}
            if spellings:
                own[OWN] = series.in_own_units(own[OWN], spellings, which[chosen])
            series.append([each[chosen] for each in times], own)
            if long:
                series.words += int(words[chosen].sum())
                series.numbers.update({i: int(np.isfinite(each).sum()) for i, each in own.items()})

    def _values(
        self, group: _Group, rows: pa.Table
    ) -> tuple[dict[int, np.ndarray], np.ndarray, pa.Array | None]:
        """Each column's values; and in a long table, the rows of unknown words, and the units."""
        long, values, units = self._long, {}, None
        own = long.own if long else []
        words = np.zeros(len(rows), bool)
        for i in group.columns:
            parsed = self._parsers[i].parse(rows.column(i), convert=i not in own)
            found = parsed.values
            if self._header.missing:
                found = np.where(np.isin(found, self._header.missing), np.nan, found)
            if (least := float(np.fmin.reduce(found))) in _SENTINELS:
                self._suspects.setdefault(least, self._header.names[i])
            if i not in own:
                values[i] = found
                continue
            earlier = values.get(OWN)
            values[OWN] = found if earlier is None else np.where(np.isnan(earlier), found, earlier)
            states = values.setdefault(STATES, np.full(len(rows), np.nan, np.float32))
            units = units or parsed.units
            if parsed.words is not None:
                said = trimmed(rows.column(i)).filter(parsed.words)
                states[parsed.words] = known = states_of(said, ACTIVE, INACTIVE)
                words[parsed.words] = np.isnan(known) & ~matching(said, NO_STATE)
        if long and own and long.units is not None:
            stated = rows.column(long.units)
            units = pc.if_else(pc.equal(units, ""), trimmed(stated), units) if units else stated
        for quality, covered in self._qualities:
            if judged := values.keys() & covered:
                bad = quality.is_bad(rows)
                values |= {i: np.where(bad, np.nan, values[i]) for i in judged if bad.any()}
        return values, words, units

    def tracks(self) -> list[Track]:
        tracks = []
        names = self._header.names
        skipped = [names[i] for i in self._roles.unread if not self._long]
        used: list[NumberColumn] = []
        for group in self._groups:
            group.other_rows.report(self._reading)
            columns = [i for i in group.columns if self._is_channel(i, group)]
            for i in group.columns:
                parser, stored = self._parsers[i], not self._long or i in self._long.others
                if i in columns or not stored:
                    parser.check()
                    used.append(parser)
                if stored:
                    check_cells_are_kept(parser, i in columns, self._reading)
                    if i not in columns and parser.words + parser.numbers:
                        skipped.append(names[i])
            for series in group.series.values():
                track = Track(self._channels(series, columns, skipped))
                if group.clock is not None:
                    axis = group.clock.finish([each.column() for each in series.times])
                    track.time, track.time_units, track.local = axis
                if not track.channels:
                    continue
                if self._reading.options.tag != NONE:
                    check_not_merged(track)
                if group.clock is None and (base := self._header.time_base):
                    axis = times_of(Column.evenly_spaced(len(track), 1), base, self._reading)
                    track.time, track.time_units, track.local = axis
                tracks.append(track)
        self._report(used, skipped)
        if not tracks and skipped:
            raise InputError(
                f"it has no column of numbers, only {listed(skipped)}; check "
                f"{how_to_give('delimiter', 'CHARACTER')} and {how_to_give('decimal', 'MARK')}"
            )
        return sharing_times(tracks)

    def _is_channel(self, i: int, group: _Group) -> bool:
        parser = self._parsers[i]
        if (self._long and i in self._long.own) or not parser.is_numeric:
            return False
        if self._long is None:
            return bool(self._header.titles[i] or parser.numbers or parser.misfits)
        if not self._long.own or _SETPOINT.search(self._header.names[i]):
            return bool(parser.numbers or parser.misfits)
        # Beside the values, what never changes within a tag describes it: a limit, an address.
        return any(np.less(*series.values[i].column().span()) for series in group.series.values())

    def _channels(self, series: Series, columns: list[int], skipped: list[str]) -> list[Channel]:
        header, channels = self._header, []
        if self._long and self._long.own:
            if (values := series.own_values()) is None:
                skipped.append(series.name)
            else:
                first = self._long.own[0]
                units = series.units or split_units(series.name)[1] or header.units[first]
                channels.append(Channel(series.name, values, {"units": units}))
        for i in columns:
            name, units = header.names[i], header.units[i] or self._parsers[i].units
            if self._long and not self._long.own and len(columns) == 1:
                name, units = series.name, split_units(series.name)[1] or units
            elif self._long:
                name = f"{series.name}.{name}"
            if not (self._long and self._long.own) or series.numbers[i]:
                channels.append(Channel(name, series.values[i].column(), {"units": units}))
        return channels

    def _report(self, used: list[NumberColumn], skipped: list[str]) -> None:
        note = self._reading.note
        if skipped:
            note(f"skipped, as not measurements: {listed(skipped, 20)}")
        if count := sum(each.marks + each.words + each.misfits for each in used):
            examples = sorted({cell for each in used for cell in each.examples})
            note(f"{counted(count, 'cell')} with no number ({listed(examples, 4)}): missing")
        for each in (each for each in used if each.converted):
            note(f"{each.name!r} is also given in {listed(sorted(each.converted))}: converted")
        if count := sum(each.overflows for each in used):
            note(f"{counted(count, 'overflow value')} such as 9.9e37: missing")
        if self._roles.schema.decimal is None:
            for each in [each for each in used if each.guessed_from][:1]:
                note(f"{each.guessed_from!r} is read with {each.decimal!r} as the decimal mark")
            if any(each.decimal == "," for each in used):
                note("numbers have a decimal comma")
        for quality, _ in self._qualities:
            quality.check(self._reading)
            note(quality.describe())
        for value, name in self._suspects.items():
            if self._reading.options.missing is None:
                option = how_to_give("missing", f"{value:g}")
                note(f"{name!r} holds {value:g}; if that means no sample, give {option}")
