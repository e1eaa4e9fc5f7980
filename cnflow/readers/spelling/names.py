"""What a column's name says: what the column is for, and its units."""

import re
import unicodedata

from cnflow.readers.spelling.units import is_units, tidy_units, time_unit_of

PLAIN_TIME = ("time", "date", "timestamp", "datetime")
_TIME_WORD = re.compile(
    r"(date|unix|utc|local|epoch|rel|abs|test|run|file)?(time|timestamp)s?|date|datum|stamp|ts|"
    r"epoch|datenum|(yy){1,2}mmdd(hhmm(ss)?)?|(ddmm|mmdd)(yy){1,2}|hhmm(ss)?|"
    r"unix|utc|elapsed|\w*zeit|zeitstempel|zeitpunkt|temps|heure|horodatage|tiempo|fecha|hora|"
    r"tempo|tijd|tid|czas|aika|время|дата|时间|時間|時刻|日期|日時|日付|시간|일시|날짜|čas|idő"
)
_TAG = re.compile(
    r"((tag|var|variable|point|item|signal|sensor|channel|param|parameter|metric|series|node|"
    r"entity|datapoint|dataitem|attribute|field|measurement|messstelle|kanal)(name|id|index|path|key)?|"
    r"name|id|key|topic|path|fqn)"
)
_SOURCE = re.compile(
    r"(machine|asset|device|equipment|host|server|line|station|site|plant|unit|area|cell|location|"
    r"room|rig|well|turbine|wtg|pump|motor|fan|press|robot|axis|meter|logger|probe|inverter|source|"
    r"vehicle|serial|maschine|anlage|gerät|linie|standort)(name|id|no|nr|number|code|key)?"
)
_VALUE = re.compile(
    r"(var|tag|real|float|num|numeric|mess|raw)?(value|val|wert|valeur|valor)|reading"
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_ENDS_BRACKETED = re.compile(r"(.*?\S)\s*(?:/\s*)?(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")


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
