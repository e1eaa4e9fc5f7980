"""The spellings of numbers, times and missing samples.

The patterns suit both Python's engine, which looks at a file's first lines, and Arrow's.
"""

import re
from enum import Enum, auto
from functools import lru_cache

from cnflow.readers.spelling.units import is_units

SIGN, _EXPONENT = "[-+−]?", r"(?:[eEdD][-+−]?\d+)?"
SPACERS = " \u00a0\u202f\u2009'’"  # separate thousands whatever the decimal mark


def _number(decimal: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{SPACERS}]\d{{3}})+)"
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}"
    return rf"(?:{SIGN} *{size}|{size}-|\({size}\))"  # accountants' negatives too


NUMBER_WITH = {".": _number(".", ","), ",": _number(",", ".")}
NUMBER = f"(?:{NUMBER_WITH['.']}|{NUMBER_WITH[',']})"
WITH_SUFFIX = rf"(?P<number>{NUMBER})\s?(?P<suffix>[^\d\s.,:+/(\[-][^\s,:]{{0,9}})"
MISSING = (
    r"(?i:[-–—?*.#_/ ]+|#[a-z/0]+[!?]?|[-+]?(?:nan\S*|inf|infinity|∞|1\.#\w+)|n[./ ]?[advc]\.?|"
    r"nat|null|nil|none|<na>|\(null\)|\\n|bad\b.*|(?:i/o )?timeout|"
    r"no (?:good )?(?:data|sample|value)|"
    r"err(?:or)?\b.*|[-+]?(?:ovf|ovl|over|under|overflow|overload|burnout)|(?:over|under) ?range|"
    r"comm fail\w*|scan off|shutdown|pt created|calc failed|intf shut|configure|not connect\w*|"
    r"invalid|missing|offline|\[-\d+\].*)"
)
TRUE, FALSE = ("true", "wahr", "vrai"), ("false", "falsch", "faux")
ON, OFF = ("on", "yes"), ("off", "no")
# Words for 1 and 0, where a tag of a long table holds hardly anything else.
ACTIVE = (*ON, "open", "opened", "running", "run", "started", "active", "enabled", "high", "ein")
INACTIVE = (*OFF, "closed", "close", "stopped", "stop", "inactive", "disabled", "low", "aus")
NO_STATE = "(?i:unavailable|unknown)"
# The halves of the day, less any last full stop, as Windows writes them in other languages.
MORNING = (
    "上午",
    "午前",
    "오전",
    "凌晨",
    "早上",
    "dop",
    "vorm",
    "de",
    "π.μ",
    "πμ",
    "ÖÖ",
    "fm",
    "ص",
)
AFTERNOON = ("下午", "午後", "오후", "晚上", "odp", "nachm", "du", "μ.μ", "μμ", "ÖS", "em", "م")

_WORD = r"[A-Za-zÀ-ÿ]"
_MONTH = rf"{_WORD}{{3,10}}\.?"
_YEAR = r"(?:\d{4}|\d\d)"
DATE = (
    rf"(?:{_WORD}{{2,10}}\.?,? +)??(?:\d{{4}}[-/._] ?\d\d?[-/._] ?\d\d?|"
    rf"\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR}|"
    rf"\d\d?(?:\.|st|nd|rd|th)?[-/ ]?{_MONTH}[-/ ,]*{_YEAR}|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|"
    rf"{_MONTH}[-/ ]+\d\d?(?:st|nd|rd|th)?,?[-/ ]+{_YEAR}|"
    r"\d{4} ?[年년] ?\d\d? ?[月월] ?\d\d? ?[日일])"
)
_HALF = "|".join(MORNING + AFTERNOON).replace(".", r"\.")
# IEC 61131 literals begin with their type; East Asian clocks with the half of the day.
_BEFORE_HOURS = rf"(?:(?i:L?TOD|L?TIME_OF_DAY)#)?(?:(?P<early>{_HALF})\.? ?)?"
_BELOW_HOURS = (
    r"(?P<minute>\d\d?)(?:(?:[:.-]|[分분] ?)(?P<second>\d\d?))?"
    r"(?:(?P<mark>[.,:;])(?P<fraction>\d+))?[分분秒초]?"
    "[ \u00a0\u202f]*"
    rf"(?:(?P<half>[AaPp])\.? ?[Mm]\.?|(?P<late>{_HALF})\.?)?"
)
STAMP = (
    rf"(?:(?i:L?DT?|L?DATE(?:_AND_TIME)?)#)?(?P<date>{DATE})\.?"
    rf"(?:(?:[-T_,:\s]+| at ){_BEFORE_HOURS}(?P<hour>\d\d?)(?:[:.-]|[時时시] ?){_BELOW_HOURS})? ?"
    r"(?P<zone>(?:[A-Z]{1,4})? ?(?:[-+]\d\d?(?::?\d\d)?)?)(?:\[[\w/+-]+\]| [A-Z]{3,4})?"
)
CLOCK = (
    rf"(?P<sign>-?)(?:(?P<days>\d{{1,5}})(?: days?,? | ?d ?|[. ]))?"
    rf"{_BEFORE_HOURS}(?P<hour>\d{{1,6}})(?::|[時时시] ?){_BELOW_HOURS}"
)
# Rarer spellings, each with the replacement that makes it a STAMP.
RESPELLINGS = (
    (rf"(\d{{4}}年\d\d?月\d\d?日)((?:{_HALF}|\d).*)", r"\1 \2"),
    (
        r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]([0-2]\d):?([0-5]\d):?([0-5]\d)(.*)",
        r"\1-\2-\3 \4:\5:\6\7",
    ),
    (r"(?:\w{3} )?(\w{3}) +(\d\d?) (\d\d?:[\d:.]+(?: [A-Z]{3,4})?) (\d{4})", r"\1 \2 \4 \3"),
    (rf"(\d\d?:[\d:.,]*\d(?: ?[AP]M)?),? +({DATE})", r"\2 \1"),
)
# Dates written as one number count as such only in a column that is named as time.
DIGIT_RESPELLINGS = (
    (r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)([0-2]\d)([0-5]\d)([0-5]\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)([0-2]\d)([0-5]\d)", r"\1-\2-\3 \4:\5"),
    (r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)(?:\.0)?", r"\1-\2-\3"),
)
# A clock reading that counts as such only beside a column of dates.
DOTTED_CLOCK = r"([01]?\d|2[0-4])[.-]([0-5]\d)[.-]([0-5]\d)"
WRAPPING = " \t\"'\u00a0\u200b\ufeff"  # trimmed from both ends of every cell


class Kind(Enum):
    BLANK = auto()
    MISSING = auto()
    NUMBER = auto()
    TIME = auto()
    TEXT = auto()


_KINDS = (
    (re.compile(rf"{NUMBER}|(?i:{'|'.join(TRUE + FALSE)})"), Kind.NUMBER),
    (re.compile(MISSING), Kind.MISSING),
    *((re.compile(each), Kind.TIME) for each in (STAMP, CLOCK, *(p for p, _ in RESPELLINGS))),
)
_WITH_SUFFIX = re.compile(WITH_SUFFIX)
_LONGEST_VALUE = 64  # characters; anything longer is prose


@lru_cache(2**14)
def kind_of(cell: str) -> Kind:
    cell = re.sub("[\u00a0\u202f\u2009]", " ", cell.strip(WRAPPING))
    if not cell or len(cell) > _LONGEST_VALUE:
        return Kind.TEXT if cell else Kind.BLANK
    for pattern, kind in _KINDS:
        if pattern.fullmatch(cell):
            return kind
    match = _WITH_SUFFIX.fullmatch(cell)
    return Kind.NUMBER if match and is_units(match["suffix"]) else Kind.TEXT


def whole(pattern: str) -> str:
    """The pattern, matching only an entire cell."""
    return f"^(?:{pattern})$"
