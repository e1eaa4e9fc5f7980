"""Find a clock that is spread over several columns of numbers: a day, an hour, a fraction."""

import re

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.infer.sampled import IN_ORDER, SampledColumns
from cnflow.readers.options import how_to_give
from cnflow.readers.spelling.names import key_of
from cnflow.readers.time.clocks import DAY, YEAR, ClockPart, ClockSum
from cnflow.readers.time.numeric import DAY_COUNTS, epoch_of

# For each field from the year to the second: its names, and its range.
FIELDS = (
    ("year|yyyy|yy|yr|jahr", 1990, 2060),
    ("month|mm|mo|mon|monat", 1, 12),
    ("day|dd|dy|tag", 1, 31),
    ("hour|hh|hr|stunde", 0, 24),
    ("minute|mm|min|mn|mi", 0, 59),
    ("second|sec|ss|sekunde", 0, 61),
)
HOUR = 3  # the first field of a time of day
_SECONDS_EACH = (3600, 60, 1)
_DAY_NUMBER = re.compile(r"days?|day(no|nr|number|index)")
_DAY_OF_YEAR = re.compile(r"doy|dayofyear|[jy]day|julian(day|date)?|yearday|dayrtm|tagdesjahres")
_TIME_OF_DAY = re.compile(r"time|hhmm(ss)?|hourminute(rtm)?|hrmin")
_SECONDS_OF_DAY = re.compile(r"sod|sec(ond)?s?(ofday|sincemidnight)|seconds")
_FRACTIONS = {"ms|msec|milli(second)?s?": 1e-3, "[uµμ]s|[uµμ]sec|micro(second)?s?": 1e-6}
_UNNAMED_FRACTIONS = (1e-3, 1e-6, 1e-9, 1e-1, 1e-2)  # the likelier first
_FEWEST_ROWS = 5


def named_fields(table: SampledColumns, first: int = 0) -> list[int]:
    """Columns named year, month and so on from the `first` of these, as far as they are there."""
    names = dict(enumerate(name.lower() for name in table.header.names))
    columns = []
    for pattern, _, _ in FIELDS[first:]:
        found = [i for i, name in names.items() if re.fullmatch(pattern, name)]
        if not found or not table.mostly(found[0], r"\d{1,4}([.,]\d+)?"):
            break
        columns.append(found[0])
        del names[found[0]]  # mm is the month, and then the minute
    return columns


def unnamed_fields(table: SampledColumns, first: int = 0) -> list[int]:
    """The first columns, if they have no names, fit the fields' ranges, and run forward."""
    columns: list[int] = []
    order = np.zeros(())
    for i, (_, least, most) in enumerate(FIELDS[first:]):
        values = _counts(table, i, whole=first + i < len(FIELDS) - 1)
        if values is None or not least <= values.min() <= values.max() <= most:
            break
        if len(columns) >= 3 and _rises(order) and values.any():
            break  # the clock is complete without it
        columns.append(i)
        order = 100 * order + values
    return columns if len(columns) >= 3 and np.mean(np.diff(order) >= 0) > IN_ORDER else []


def clock_sum(table: SampledColumns, among: list[int]) -> ClockSum | None:
    """A day beside a time of day, or hours beside minutes, among these columns."""
    numbers = [i for i in among if table.kinds[i] == "number"]
    day, epoch = next(((i, e) for i in numbers if (e := _kind_of_days(table, i))), (None, None))
    year, day = _day_of_a_year(table, numbers) or (None, day)
    epoch = epoch if year is None else "excel"
    rest = [i for i in among if i not in (day, year)]
    parts = _reading(table, rest, day is not None) or _numbers(table, rest, epoch in DAY_COUNTS)
    if day is not None:
        parts.insert(0, ClockPart(day, table.parsers[day], DAY))
    if year is not None:
        parts.insert(0, ClockPart(year, table.parsers[year], YEAR))
    if len(parts) < 2:
        return None
    return ClockSum(parts, table.reading, epoch if epoch in DAY_COUNTS else None)


def _day_of_a_year(table: SampledColumns, numbers: list[int]) -> tuple[int, int] | None:
    """The columns of the year and of its day. A plain ``Day`` must pass 31, or follow the year."""
    keys = {i: key_of(table.header.names[i]) for i in numbers}
    years = [i for i in numbers if re.fullmatch(f"({FIELDS[0][0]})(rtm)?", keys[i])]
    if not years or not len(values := table.values(years[0])) or np.median(values) < 1900:
        return None
    has_month = any(re.fullmatch(f"{FIELDS[1][0]}|month.*", key_of(n)) for n in table.header.names)
    for i in numbers:
        is_plain = _DAY_NUMBER.fullmatch(keys[i])
        if not (is_plain or _DAY_OF_YEAR.fullmatch(keys[i])) or not len(days := table.values(i)):
            continue
        if is_plain and days.max() <= 31 and (has_month or i != years[0] + 1):
            continue
        if days.min() < 1 and not is_plain:
            raise InputError(
                f"{table.header.names[i]!r} holds {days.min():g}, but the days of a year count "
                f"from 1; export dates, or give {how_to_give('time', 'NAME')}"
            )
        return (years[0], i) if 1 <= days.min() <= days.max() < 368 else None
    return None


def _kind_of_days(table: SampledColumns, i: int) -> str | None:
    """The epoch of serial dates, or "d" for days that are only counted."""
    key = key_of(table.header.names[i])
    is_counted = _DAY_NUMBER.fullmatch(key) or _DAY_OF_YEAR.fullmatch(key)
    if not (is_counted or table.is_named(i)) or not len(days := table.values(i)) or any(days % 1):
        return None
    if (epoch := epoch_of(days, "date", None)) in DAY_COUNTS:
        return epoch
    # A count goes back only for the next machine; the days of a week or a month go round.
    steps = np.diff(days)
    counts = (steps <= 0).all() or (days[1:][steps < 0] == days[0]).all()
    return "d" if is_counted and counts else None


def _reading(table: SampledColumns, among: list[int], beside_days: bool) -> list[ClockPart]:
    for i in among if beside_days else []:
        key = key_of(table.header.names[i])
        if key == "hour" and any(table.values(i) >= 100):
            return [ClockPart(i, digits=4)]
        is_named = _TIME_OF_DAY.fullmatch(key)
        digits = table.clock_digits(i, True) if is_named or table.is_named(i) else 0
        is_reading = table.kinds[i] == "clock" and table.values(i).max(initial=0) <= DAY
        if is_reading or (digits and is_named):
            return [ClockPart(i, digits=digits)]
    return []


def _numbers(table: SampledColumns, among: list[int], beside_dates: bool) -> list[ClockPart]:
    """A time of day as hours, minutes, seconds and a fraction, or as a fraction of the day."""
    scales: dict[int, float] = dict(zip(named_fields(table, HOUR), _SECONDS_EACH, strict=False))
    for i in (i for i in among if table.kinds[i] == "number"):
        key = key_of(table.header.names[i])
        for pattern, scale in _FRACTIONS.items() if len(scales) == len(_SECONDS_EACH) else ():
            if re.fullmatch(pattern, key):
                scales[i] = scale
        if beside_dates and table.is_named(i) and not scales and not any(table.values(i) // 1):
            scales[i] = DAY
        elif beside_dates and not scales and _SECONDS_OF_DAY.fullmatch(key):
            scales[i] = 1
    scales = scales or _unnamed_clock(table)
    return [ClockPart(i, table.parsers[i], each) for i, each in scales.items() if i in among]


def _unnamed_clock(table: SampledColumns) -> dict[int, float]:
    """Hours, minutes and seconds that step evenly, if need be with a fraction after them."""
    if not (columns := unnamed_fields(table, HOUR)):
        return {}
    scales: dict[int, float] = dict(zip(columns, _SECONDS_EACH, strict=True))
    seconds = np.sum([table.values(i) * scale for i, scale in scales.items()], axis=0)
    if not _rises(seconds) and (counts := _counts(table, 3, whole=True)) is not None:
        fitting = [each for each in _UNNAMED_FRACTIONS if counts.max() * each < 1]
        if rising := [each for each in fitting if _rises(seconds + each * counts)]:
            # The right unit carries over into the next second with no leap.
            leaps = {each: np.ptp(np.diff(seconds + each * counts)) for each in rising}
            return scales | {
                3: min(rising, key=leaps.__getitem__) if np.ptp(seconds) else rising[0]
            }
    steps = np.diff(seconds).round(3)
    _, alike = np.unique(steps[steps > 0], return_counts=True)
    return scales if alike.max(initial=0) > max(0.75 * alike.sum(), 1) else {}


def _counts(table: SampledColumns, i: int, whole: bool) -> np.ndarray | None:
    """The values of an unnamed column with no blanks, if there is a channel after it."""
    if "number" not in table.kinds[i + 1 :] or table.kinds[i] != "number" or table.header.titles[i]:
        return None
    values = table.values(i)
    fits = len(values) == len(table.values(0)) >= _FEWEST_ROWS and values.min() >= 0
    return values if fits and not (whole and any(values % 1)) else None


def _rises(values: np.ndarray) -> bool:
    return bool(np.mean(np.diff(values) > 0) > IN_ORDER)
