"""Name zones, and turn wall-clock times into UTC through changes to and from daylight saving."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache, partial
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.tracks import Column, runs_of

SECOND = 10**9
# Hours east of Greenwich. CST, IST and BST each name several zones, and count as no zone.
_ZONES = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_ZONE = re.compile(r"([A-Z]*) ?(?:([-+])(\d\d?):?(\d\d)?)?")
_ZONE_STATEMENT = re.compile(
    r"(?:(?:time[ _-]?zone|\btz\b|zeitzone|fuseau(?: horaire)?|(?:utc|gmt)[ _]?offset|"
    r"offset (?:from|to) (?:utc|gmt))(?: ?[(\[]\w+[)\]])?|\ball times(?: are)?(?: in)?|"
    r"\b(?:times|time ?stamps?|time)(?: are| is)?(?: \w+)? in|^(?=\W*(?:utc|gmt)\b))"
    r"[^\w+(-]*(.+)",
    re.IGNORECASE,
)


def zone_offset(text: str) -> int | None:
    """Nanoseconds east of Greenwich, or None if the text names no definite zone."""
    match = _ZONE.fullmatch(text.strip())
    if match is None or not (match[2] or match[1] in _ZONES):
        return None
    if not match[2]:
        return _ZONES[match[1]] * 3600 * SECOND
    return int(f"{match[2]}1") * (int(match[3]) * 3600 + int(match[4] or 0) * 60) * SECOND


def zone_stated_in(title: list[str]) -> tzinfo | None:
    """From a line such as ``Time zone: UTC+02:00`` or ``All times in Europe/Vienna``."""
    statements = (_ZONE_STATEMENT.search(line[:200]) for line in title)
    return next(filter(None, (_zone_of(each[1]) for each in statements if each)), None)


def _zone_of(text: str) -> tzinfo | None:
    text = text.replace("−", "-").rstrip(",;\t\"' .")
    if (name := re.search(r"[A-Z]\w+(/[A-Z][\w+-]+)+", text)) and name[0] in _known_zones():
        return ZoneInfo(name[0])
    if match := re.search(
        r"(?:^|UTC|GMT) ?([-+]\d\d?)(?::?([0-5]\d)|[.,](\d\d?))?(?![\d/.-])", text
    ):
        minutes = int(match[2] or 0) + 60 * float(f"0.{match[3] or 0}")
        offset = int(f"{match[1][0]}1") * timedelta(hours=abs(int(match[1])), minutes=minutes)
        # Windows writes "(UTC+01:00) Amsterdam, Berlin" all year, though the clock moves.
        if places := re.match(r"\((?:UTC|GMT)[^)]*\) *(\w.*)", text):
            return _zone_with(offset, places[1])
        return timezone(offset) if abs(offset) <= timedelta(hours=14) else None
    if places := re.match(r"\((?:UTC|GMT)\) *(?!Coord)(\w.*)", text):
        return _zone_with(timedelta(), places[1])
    word = re.match(r"\(?([A-Z]{1,4})\)?(?:$|[,;\t]| \D)", text)
    return timezone(timedelta(hours=_ZONES[word[1]])) if word and word[1] in _ZONES else None


def _zone_with(standard_offset: timedelta, places: str) -> tzinfo | None:
    for name in sorted(_known_zones()):
        city = name.rpartition("/")[2].replace("_", " ")
        if "/" in name and re.search(rf"\b{re.escape(city)}\b", places):
            seasons = (datetime(2024, month, 15, tzinfo=ZoneInfo(name)) for month in (1, 7))
            if min(each.utcoffset() or timedelta() for each in seasons) == standard_offset:
                return ZoneInfo(name)
    return None


_known_zones = cache(available_timezones)


def both_passes(local: np.ndarray, zone: Any) -> tuple[np.ndarray, np.ndarray]:
    """UTC if the times are of the first pass of a repeated hour, and if of the second."""
    every = np.ones(len(local), bool)
    return _localised(zone, local, ~every), _localised(zone, local, every)


def to_utc(time: Column, zone: Any, is_second_pass: bool) -> Column:
    """In the hour that autumn repeats, the order of the rows tells the two passes apart.

    `is_second_pass` decides where all rows are of one pass.
    """
    twice = runs_of(_occur_twice(local, zone) for _, local in time.pieces())
    twice[:, 0] = [_turn(time, is_second_pass, *run) for run in twice]
    return time.map(partial(_localised, zone), time.dtype, Column.within(len(time), twice))


def _occur_twice(local: np.ndarray, zone: Any) -> np.ndarray:
    first_pass, second_pass = both_passes(local, zone)
    skipped = np.isnat(first_pass) & ~np.isnat(local)
    if skipped.any():
        raise InputError(
            f"{local[skipped][0].astype('datetime64[s]')} does not exist in {zone}, so this "
            "clock ignores daylight saving; give a fixed "
            + how_to_give("timezone", "Etc/GMT-1, which is UTC+1")
        )
    return second_pass > first_pass


def _turn(time: Column, is_second_pass: bool, start: int, stop: int) -> int:
    """The first row of the second pass, among rows whose times occur twice."""
    steps = np.diff(time.read(start, stop)).astype(np.int64)
    if len(steps) and (steps.min() < 0 or not steps.any()):
        return start + 1 + (int(steps.argmin()) if steps.any() else len(steps) // 2)
    # Only one pass was recorded: the second, if the file begins in it and carries on.
    return start if start == 0 and (stop < len(time) or is_second_pass) else stop


def _localised(zone: Any, local: np.ndarray, second_pass: np.ndarray) -> np.ndarray:
    aware = pd.DatetimeIndex(local).tz_localize(zone, ambiguous=~second_pass, nonexistent="NaT")
    return aware.tz_convert(None).to_numpy()
