"""Units, as headers and cells spell them."""

import re
import unicodedata
from typing import Any

from cnflow.readers.options import SECONDS_IN

_TIME_UNITS = {
    "ns": "ns nsec nanosecond",
    "us": "us µs μs usec microsecond micros",
    "ms": "ms msec millisecond millis millitm",
    "s": "s sec second sek sekunde sekunden",
    "min": "min minute minuten",
    "h": "h hr hour std stunden",
    "d": "d day tage",
}
_TIME_UNIT_OF = {word: unit for unit, words in _TIME_UNITS.items() for word in words.split()}
_SYMBOL = (
    r"(?:[kMGmµμunpcdh]?(?:m|g|s|A|V|W|Wh|Ah|As|VA|var|VAr|J|N|Nm|Pa|[bB]ar[ag]?|Hz|[lL]|S|F|H|K|"
    r"C|Ω|O|[oO]hms?|mol|rad|t|B|eV|Gy|Sv|cal)|[°º]\s?[CFK]?|℃|℉|[dD]eg(?:rees?)?[ _]?[CFK]?|%|‰|"
    r"(?i:%?rh|vol%|wt%|pp[mb]v?|psi[agd]?|rpm|min|h|hrs?|d|sec|dB[am]?|ntu|in|ft|lbf?|lbs|gal|gpm|"
    r"[sa]?cfm|lpm|slpm|sccm|mph|kph|hp|btu|atm|torr|mmHg|inHg|inH2O|mmH2O|volts?|amps?|amperes?|"
    r"watts?|newtons?|celsius|kelvin|fahrenheit|percent|pct|counts?|strain|lux|lx|vdc|vac|"
    r"seconds?|minutes?|hours?|days?|meters?|metres?|a\.u\.)|[mµμun]?T|U|G|1|pH|"
    r"[KMGT]iB|TB)"
    r"(?:\^?-?\d|[²³])?"
)
_UNITS = re.compile(rf"\(?{_SYMBOL}\)?(?:\s?[/*·. ]\s?\(?{_SYMBOL}\)?)*")
_PREFIXES = {
    **{"p": 1e-12, "n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2},
    **{"k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40},
}
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
_CLOCK_PATTERN = re.compile(r"[dmyhs:./ -]*(hh?:mm?|mm:ss|yy)[dmyhs:./ -]*", re.IGNORECASE)
_SPELLINGS: dict[str, Any] = {  # replacements, in this order
    r"(?i:deg(rees?)?|grad)[ _.]*(?=[cfkCFK])|° +": "°",
    r"°?[cC]elsius|°c|^oC|^C$": "°C",
    r"°?[fF]ahrenheit|°f": "°F",
    r"°?[kK]elvin|°[kK]": "K",
    r"^deg(rees?)?$": "°",
    r"percent|pct": "%",
    r"[μu](?=[a-zA-Z])": "u",
    r"\b(sec|seconds?)\b": "s",
    r"\b(hr|hours?)\b": "h",
    r"\bL\b": "l",
    r"[ .]([a-zA-Z]+)[-−]1\b": r"/\1",
    r"[ .]([a-zA-Z]+)[-−](\d)\b": r"/\1\2",
    r"\^|\*\*|\s": "",
    r"(?i)^(rpm|1/min|r/min|rev/min|U/min|min-1)$": "rpm",
    r"(?i)^(bar|psi)([ag]?)$": lambda match: match[0].lower(),
}


def spelling_free(units: str) -> str:
    """The same text for the usual spellings of one unit, such as degC and °C."""
    units = unicodedata.normalize("NFKC", units.replace("º", "°").replace("˚", "°")).strip()
    for pattern, spelling in _SPELLINGS.items():
        units = re.sub(pattern, spelling, units)
    return units


def time_unit_of(units: str) -> str | None:
    """The standard spelling of a unit of time, or None for any other text."""
    units = units.strip(" .")
    if units in ("S", "mS", "uS", "µS", "H", "D"):  # siemens, henry
        return None
    word = units.lower()
    return _TIME_UNIT_OF.get(word) or _TIME_UNIT_OF.get(re.sub("(?<=..)s$", "", word))


def tidy_units(cell: str) -> str:
    """The units in a header cell, without brackets round them."""
    cell = cell.strip()
    if match := _BRACKETED.fullmatch(cell):
        cell = (match[1] or match[2] or "").strip()
    # The degree sign is what code pages most often garble.
    cell = re.sub(r"^(?![µμ℃℉])[^\x00-\x7f]{1,3}(?=[CF]($|/))", "°", cell)
    return "" if cell in ("-", "--", "—") else cell


def is_units(cell: str) -> bool:
    """Whether a header cell looks like units rather than like a name."""
    units = tidy_units(cell)
    if units.isdigit() or re.fullmatch(r"[A-Z]\d", units):  # an index, or a name such as T1
        return False
    known = _UNITS.fullmatch(units) or _CLOCK_PATTERN.fullmatch(units) or time_unit_of(units)
    shouted = len(units) > 2 and units.isupper() and _UNITS.fullmatch(units.lower())
    return bool(known or shouted or _BRACKETED.fullmatch(cell.strip()))


def factor_between(units: str, target: str) -> float | None:
    """What a number in `units` is to be multiplied by; None unless only a prefix differs."""
    if (own := time_unit_of(units)) and (other := time_unit_of(target)):
        return SECONDS_IN[own] / SECONDS_IN[other]
    ours, theirs = _without_prefix(units), _without_prefix(target)
    if base := next((each for each in ours if each in theirs), None):
        return ours[base] / theirs[base]
    return 1.0 if spelling_free(units).casefold() == spelling_free(target).casefold() else None


def _without_prefix(units: str) -> dict[str, float]:
    found = {units: 1.0}
    for prefix, factor in _PREFIXES.items():
        rest = units.removeprefix(prefix)
        # The prefix of mm² is squared too.
        if rest != units and _UNITS.fullmatch(rest) and not re.match(r"[^\W\d²³]+[\d²³^]", rest):
            found[rest] = factor
    return found
