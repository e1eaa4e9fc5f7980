"""Signs that a table was misunderstood. Each is an error, since a note is easily overlooked."""

import re

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.infer.keys import ZIGZAG
from cnflow.readers.infer.sampled import SampledColumns
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import KNOT_TABLE, KnotTableError, Reading
from cnflow.readers.spelling import cells
from cnflow.readers.spelling.names import is_time_name, words_of
from cnflow.readers.spelling.numbers import NumberColumn
from cnflow.readers.table import Header
from cnflow.readers.time.clocks import DAY, Clock, ClockSum, Numbers, Stamps
from cnflow.readers.tracks import Track

_RECENT_UNIX_SECONDS = r"1[2-9]\d{8}([.,]\d+)?"
_HOLDS_A_CLOCK = r".*\d\d?:[0-5]\d.*|T#\d.*"
_MOVING = 0.02  # of the rows; a counter of events steps evenly too, but seldom
_JUDGED_ROWS = 2000
_MANY_VALUES = 10
_OTHER_UNITS = 0.1  # of a channel's cells; fewer are slips


def check_not_results(header: Header) -> None:
    if {"channel_name", "order", "jump", "jump_sd"} <= set(header.titles):
        raise KnotTableError(KNOT_TABLE)


def check_no_time_is_left(table: SampledColumns, clocks: list[Clock], others: list[int]) -> None:
    """`others` are the columns that would become channels, or be skipped as text."""
    options, names = table.reading.options, table.header.names
    if options.rate is not None or len(table.sample) < 5:
        return
    numbers = [each.columns[0] for each in clocks if isinstance(each, Numbers)]
    dated = any(isinstance(each, Stamps) for each in clocks)
    for i in numbers if dated else numbers + others:
        if re.search("hhmm|mmdd|ddmm", names[i].lower()) and table.some(i):  # no plain numbers
            raise _time_left_error(table, i)
    only_days = (
        dated
        and len(clocks) == len(clocks[0].columns) == 1
        and table.kinds[first := clocks[0].columns[0]] == "stamp"
        and table.is_days(first)
        and table.advancing(first) < 0.5
    )
    for clock in (each for each in clocks if isinstance(each, ClockSum)):
        days = clock.parts[-1]
        only_days |= days.seconds_each == DAY and table.advancing(days.column) < 0.5
    if (clocks and not only_days) or table.header.time_base:
        return
    for i in others:
        if table.kinds[i] == "number":
            plainly = all(map(is_time_name, words_of(names[i]))) and is_time_name(names[i])
            timelike = plainly or table.mostly(i, _RECENT_UNIX_SECONDS)
            is_time = timelike and table.advancing(i) > _MOVING and table.evenness(i) > 0.75
        else:
            different = len(set(table.some(i))) > 3
            is_time = different and table.mostly(i, _HOLDS_A_CLOCK)
        if is_time:
            raise _time_left_error(table, i)


def _time_left_error(table: SampledColumns, i: int) -> InputError:
    return InputError(
        f"{table.header.names[i]!r} holds {table.some(i)[0]!r}, which looks like a time, but could "
        f"not be taken as one; give {how_to_give('time', f'NAME|{NONE}')}, and if need be "
        f"{how_to_give('time_unit', 'UNIT')} or {how_to_give('time_format', 'PATTERN')}"
    )


def check_not_merged(track: Track) -> None:
    """Rows that share their times, and whose values zigzag in step, are of several series."""
    if track.time is None or len(track) < 12:
        return
    rows = min(len(track), _JUDGED_ROWS)
    times = track.time.read(0, rows)
    ties = times[1:] == times[:-1]
    if (series := round(rows / (1 + np.sum(~ties)))) < 2 or 4 * series > rows:
        return
    zigzags = []
    for channel in track.channels:
        values = channel.values.read(0, rows).astype(float)
        within, across = np.abs(np.diff(values))[ties], np.abs(values[series:] - values[:-series])
        if np.nansum(within) and np.isfinite(across).any():
            zigzags.append(np.nanmedian(within) > ZIGZAG * np.nanmedian(across))
    if 2 * sum(zigzags) > len(zigzags):
        raise InputError(
            f"{track.channels[0].name!r} has {series} rows at each time, which seem to be of "
            "different machines or sensors; name the columns that tell them apart with "
            + how_to_give("tag", f"NAME+NAME|{NONE}")
        )


def check_cells_are_kept(column: NumberColumn, is_channel: bool, reading: Reading) -> None:
    """Cells that hold a number among other signs must not be dropped in bulk."""
    if not column.garbled or column.garbled_example in (reading.options.missing or ()):
        return
    filled = column.numbers + column.words
    # A column of codes such as 12A is text; one of many decimals with a remark is measured.
    measured = re.fullmatch(rf"\W?{cells.SIGN}\d+[.,]\d+[^\d.,:]*", column.garbled_example)
    measured = measured if len(column.examples) >= _MANY_VALUES else None
    share = _OTHER_UNITS if is_channel and column.suffix else 0.5
    if (is_channel or measured) and column.garbled >= share * filled:
        raise InputError(
            f"{column.garbled:,} of {filled:,} cells of {column.name!r} are like "
            f"{column.garbled_example!r}, and would be dropped; export plain numbers in one unit, "
            f"or, if these are no samples, give {how_to_give('missing', column.garbled_example)}"
        )
