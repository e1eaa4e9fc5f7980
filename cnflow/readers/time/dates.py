"""Settle the order of day, month and year from all the dates of a column."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from itertools import pairwise

from cnflow.errors import InputError
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import AmbiguousDatesError, Reading
from cnflow.readers.spelling.cells import DATE

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# English, German, French, Spanish, Italian, Dutch and Portuguese, by their first letters.
_MONTHS = (
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_CENTURY_TURN = 69  # as in POSIX: 68 is 2068, 69 is 1969
# Dates that follow one another in one order jump by a month or a year in the wrong one.
_CLEARLY_CLOSER = 4
_MONTHS_IN_A_YEAR = 12
_SEARCHED_CHARACTERS = 2**14


def readings_of(text: str) -> dict[str, date]:
    """The date that `text` means in each order that makes it one."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 2:
        month = _month_named(text)
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        candidates = dict.fromkeys(_ORDERS, (year, str(month), day))
    elif len(numbers[0]) == 4:
        candidates = dict.fromkeys(_ORDERS, (numbers[0], numbers[1], numbers[2]))
    else:
        a, b, c = numbers
        candidates = {"dmy": (c, b, a), "mdy": (c, a, b)}
        if len(a) == len(c) == 2:
            candidates["ymd"] = (a, b, c)
    found = {}
    for order, (year, month_number, day) in candidates.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_TURN else 2000
        try:
            if 1678 < century + int(year) < 2262:  # what datetime64[ns] can hold
                found[order] = date(century + int(year), int(month_number), int(day))
        except ValueError:
            continue
    return found


def _month_named(text: str) -> int:
    for word in reversed(re.findall(r"[^\W\d]{3,}", text.lower())):
        for month, spellings in enumerate(_MONTHS, start=1):
            if word.startswith(tuple(spellings.split())):
                return month
    return 0


def settle_dates(
    readings: dict[str, dict[str, date]], has_clock: bool, witnesses: list[date], reading: Reading
) -> list[date]:
    """The date of each text. `witnesses` are dates that the file gives in some other way."""
    asked = reading.options.date_order
    meanings: dict[tuple[date, ...], str] = {}
    for tried in [asked] if asked else _ORDERS:
        if all(tried in each for each in readings.values()):
            meanings.setdefault(tuple(each[tried] for each in readings.values()), tried)
    if not meanings:
        raise _no_order_error(readings, asked)
    candidates = {order: days for days, order in meanings.items()}
    doubtful = (t for t, r in readings.items() if len(set(r.values())) > 1 or len(r) < len(_ORDERS))
    example = next(doubtful, None)
    if asked or example is None:
        return list(next(iter(meanings)))
    order, reason = _choose(candidates, example, has_clock, witnesses, reading.date_order)
    if order is None:
        raise AmbiguousDatesError(
            f"{example!r} may be {' or '.join(str(readings[example][o]) for o in candidates)}, and "
            f"no other date settles it; give {how_to_give('date_order', '|'.join(candidates))}"
        )
    # A date such as 02/02/2024 needs no order, and proves none.
    if sum(all(o in r and r[o] == r[order] for r in readings.values()) for o in _ORDERS) == 1:
        reading.date_order = order
        reading.note(f"dates are read {_ORDERS[order]}, {reason}; date_order overrides that")
    return list(candidates[order])


def _choose(
    candidates: dict[str, tuple[date, ...]],
    example: str,
    has_clock: bool,
    witnesses: list[date],
    of_companions: str | None,
) -> tuple[str | None, str]:
    if len(candidates) == 1:
        return next(iter(candidates)), "as no other order fits them all"
    if of_companions in candidates:
        return of_companions, "as in the other files"
    gaps = {order: _longest_gap(days) for order, days in candidates.items()}
    closest, second = sorted(gaps, key=gaps.__getitem__)[:2]
    count = len(set(candidates[closest]))
    # Without a clock, a few days in a row might as well be the first days of months.
    telling = count > _MONTHS_IN_A_YEAR or (has_clock and 0 < gaps[closest] <= 7)
    if telling and gaps[second] >= _CLEARLY_CLOSER * gaps[closest]:
        return closest, "as only then do they follow one another"
    day = timedelta(1)
    seen = [
        order
        for order, days in candidates.items()
        if any(min(days) - day <= witness <= max(days) + day for witness in witnesses)
    ]
    if len(seen) == 1:
        return seen[0], "to agree with another date in the file or its name"
    if "." in example and "dmy" in candidates:
        return "dmy", "as is the custom with dots"
    if "/" in example and len(candidates) == 2 and "ymd" in candidates:
        return next(iter(candidates)), "with the year last, as is the custom with slashes"
    return None, ""


def _longest_gap(days: Iterable[date]) -> int:
    return max(((b - a).days for a, b in pairwise(sorted(days))), default=0)


def _no_order_error(readings: dict[str, dict[str, date]], asked: str | None) -> InputError:
    odd = {
        o: next(t for t, r in readings.items() if o not in r)
        for o in ([asked] if asked else ["dmy", "mdy"])
    }
    causes = " and ".join(f"{text!r} cannot be {_ORDERS[order]}" for order, text in odd.items())
    remedy = "check date_order" if asked else "export it again with one order throughout"
    return InputError(f"the date {causes}; {remedy}")


def dates_in(text: str) -> list[date]:
    """The dates in a file's name or title block that can be read in one way only."""
    found = re.findall(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)", text)
    texts = [f"{year}-{month}-{day}" for year, _, month, day in found]
    texts += re.findall(rf"(?<!\d){DATE}(?!\d)", text[:_SEARCHED_CHARACTERS])
    meanings = [set(readings_of(each).values()) for each in texts]
    return [day for days in meanings if len(days) == 1 for day in days]
