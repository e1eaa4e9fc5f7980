"""What column names and header cells say: units, and which column is what."""

import re
import unicodedata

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
_TIME_WORD = re.compile(
    r"(date|unix|utc|local|epoch|rel|abs|test|run|file)?(time|timestamp)s?|date|datum|stamp|ts|"
    r"epoch|datenum|(yy){1,2}mmdd(hhmm(ss)?)?|(ddmm|mmdd)(yy){1,2}|hhmm(ss)?|"
    r"unix|utc|elapsed|\w*zeit|zeitstempel|zeitpunkt|temps|heure|horodatage|tiempo|fecha|hora|"
    r"tempo|tijd|tid|czas|aika|время|дата|时间|時間|時刻|日期|日時|日付|시간|일시|날짜|čas|idő"
)
_TAG = re.compile(
    r"((tag|var|variable|point|item|signal|sensor|channel|param|parameter|metric|series|node|"
    r"entity|datapoint|attribute|field|measurement|messstelle|kanal)(name|id|index|path|key)?|"
    r"name|id|key|topic|path)"
)
_SOURCE = re.compile(
    r"(machine|asset|device|equipment|host|server|line|station|site|plant|unit|area|cell|location|"
    r"room|rig|well|turbine|pump|motor|fan|press|robot|axis|meter|logger|probe|inverter|source|"
    r"vehicle|serial|maschine|anlage|gerät|linie|standort)(name|id|no|nr|number|code|key)?"
)
_VALUE = re.compile(
    r"(var|tag|real|float|num|numeric|mess|raw)?(value|val|wert|valeur|valor)|reading"
)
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
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
_ENDS_BRACKETED = re.compile(r"(.*?\S)\s*(?:/\s*)?(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_CLOCK_PATTERN = re.compile(r"[dmyhs:./ -]*(hh?:mm?|mm:ss|yy)[dmyhs:./ -]*", re.IGNORECASE)


def tidy_name(name: str) -> str:
    """One spelling for names that look alike, so that they match from file to file."""
    return " ".join(unicodedata.normalize("NFC", name).translate(_FULL_WIDTH).split())


def words_of(name: str) -> list[str]:
    """``TestTime_s`` as ``test``, ``time``, ``s``."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_time_name(name: str) -> bool:
    words = words_of(name)
    if name.strip() == "t" or (re.fullmatch(r"t[_ ]\w+", name) and time_unit_of(words[-1])):
        return True
    if len(words) == 1 and len(words[0]) > 2 and words[0] != "min" and time_unit_of(words[0]):
        return True  # "Seconds", "millis"
    return any(_TIME_WORD.fullmatch(word) for word in words)


def key_of(name: str) -> str:
    """``Tag_Name`` as ``tagname``."""
    return "".join(words_of(name))


def is_tag_name(name: str) -> bool:
    """Whether a column of this name says what was measured."""
    return bool(_TAG.fullmatch(key_of(name)))


def is_key_name(name: str) -> bool:
    """Whether a column or partition of this name says what was measured, or where."""
    return is_tag_name(name) or bool(_SOURCE.fullmatch(key_of(name)))


def is_value_name(name: str) -> bool:
    return bool(_VALUE.fullmatch(key_of(name)))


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
    spellings = {re.sub(r"deg(rees?)?|[°º _]", "", each.casefold()) for each in (units, target)}
    return 1.0 if len(spellings) == 1 else None


def _without_prefix(units: str) -> dict[str, float]:
    found = {units: 1.0}
    for prefix, factor in _PREFIXES.items():
        rest = units.removeprefix(prefix)
        # The prefix of mm² is squared too.
        if rest != units and _UNITS.fullmatch(rest) and not re.match(r"[^\W\d²³]+[\d²³^]", rest):
            found[rest] = factor
    return found


def split_units(name: str) -> tuple[str, str]:
    """``Flow [l/min]``, ``Flow (l/min)``, ``Flow/(l/min)`` or ``Flow, l/min`` as name and units."""
    if (match := re.fullmatch(r"([^,]+), (\S+) (\(.*\))", name)) and is_units(match[2]):
        return f"{match[1]} {match[3]}", tidy_units(match[2])  # Temp, °C (serial number)
    if (match := re.fullmatch(r"in (\w+)|\[(\w+)\]", name)) and time_unit_of(match[1] or match[2]):
        return "", match[1] or match[2]  # oscilloscopes give their times no name
    if match := _ENDS_BRACKETED.fullmatch(name):
        square, round_ = match[2], match[3]
        index = square is not None and re.fullmatch(r"[\d,: ]+", square)
        if (square is not None and not index) or (round_ and is_units(tidy_units(round_))):
            return match[1], tidy_units(round_ if square is None else square)
    for mark in re.finditer(r"/|,\s| in ", name):
        stem, units = name[: mark.start()].strip(), tidy_units(name[mark.end() :])
        # Not the quotients dQ/dV and I/O.
        if stem and is_units(units) and not re.fullmatch(r"d[A-Z]\w?|I", stem):
            return stem, units
    return name, ""
