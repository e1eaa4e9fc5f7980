"""Tables written in drawn dialects read back as they were, and give the same knots."""

import csv
import gzip
import io
from dataclasses import dataclass, replace

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.readers.helpers import same, stamps, units

NAMES = {"Öl temp": "°C", "pressure": "bar", "flow 2": "m3/h"}
TITLES = [
    ["Export of line 4"],
    ["Operator", "Ann"],
    ["Samples", "1200"],
    [],
    ["Date", "2024-03-15"],
]


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    decimal: str = "."
    thousands: bool = False
    encoding: str = "utf-8"
    line_end: str = "\n"
    quoting: int = csv.QUOTE_MINIMAL
    dates: str = "%Y-%m-%d %H:%M:%S"
    time_at: int = 0
    units: str = "{} [{}]"
    titles: int = 0
    missing: str = ""
    trailing: bool = False
    footer: bool = False
    newest_first: bool = False
    gzipped: bool = False


DIALECTS = st.builds(
    Dialect,
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    thousands=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    dates=st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%d.%m.%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%Y %H:%M:%S",
            "%b %d, %Y %H:%M:%S",
            "%d/%m/%Y&%H:%M:%S",  # & parts two columns
            "unix",
        ]
    ),
    time_at=st.integers(0, 3),
    units=st.sampled_from(["{} [{}]", "{} ({})", "row"]),
    titles=st.integers(0, len(TITLES)),
    missing=st.sampled_from(["", "Bad", "#N/A", "-", "NaN", "I/O Timeout"]),
    trailing=st.booleans(),
    footer=st.booleans(),
    newest_first=st.booleans(),
    gzipped=st.booleans(),
)


def written(times, values, dialect):
    def number(value):
        text = f"{value:{',' * dialect.thousands}.2f}"
        text = text.translate(str.maketrans(".,", ",.")) if dialect.decimal == "," else text
        return dialect.missing if np.isnan(value) else text

    def row(time_cells, cells):
        at = dialect.time_at
        return [*cells[:at], *time_cells, *cells[at:], *[""] * dialect.trailing]

    unix = dialect.dates == "unix"
    spelt = (
        [t.split("&") for t in (times.asi8 // 10**9).astype(str)]
        if unix
        else [t.split("&") for t in times.strftime(dialect.dates)]
    )
    time_names = ["Date", "Time"][-len(spelt[0]) :]
    if dialect.units == "row":
        head = [row(time_names, list(NAMES)), row([""] * len(time_names), list(NAMES.values()))]
    else:
        head = [row(time_names, [dialect.units.format(*each) for each in NAMES.items()])]
    body = [row(time, list(map(number, each))) for time, each in zip(spelt, values, strict=True)]
    body = body[::-1] if dialect.newest_first else body
    footer = [[], ["End of export"]] * dialect.footer
    text = io.StringIO()
    csv.writer(
        text, delimiter=dialect.delimiter, lineterminator=dialect.line_end, quoting=dialect.quoting
    ).writerows([*TITLES[: dialect.titles], *head, *body, *footer])
    data = text.getvalue().encode(dialect.encoding)
    return gzip.compress(data) if dialect.gzipped else data


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(dialect=DIALECTS, rows=st.integers(4, 60), seed=st.integers(0, 1000))
def test_tables_read_back(read, dialect, rows, seed):
    random = np.random.default_rng(seed)
    values = (random.normal(0, 1, (rows, 3)) * [10, 1000, 10**6]).round(2)
    values[random.integers(0, rows, 3), range(3)] = np.nan
    times = stamps(rows, "433s")
    recording = read(written(times, values, dialect), encoding=dialect.encoding)
    assert units(recording) == NAMES
    same(recording["time"], times)
    same(recording.to_dataarray().T, values)


def test_resaved_forms_give_the_same_knots(read):
    rows = np.arange(400)
    signals = np.c_[3.0 * (rows >= 100), 0.1 * np.abs(rows - 250), 2000 + 0 * rows]
    values = (signals + np.random.default_rng(0).normal(0, 0.1, signals.shape)).round(2)
    clean = Dialect()
    forms = [
        clean,
        replace(clean, delimiter=";", decimal=",", thousands=True, dates="%d.%m.%Y %H:%M:%S"),
        replace(clean, delimiter="\t", encoding="utf-16", line_end="\r\n", titles=5, units="row"),
        replace(clean, dates="%m/%d/%Y %I:%M:%S %p", newest_first=True, encoding="cp1252"),
    ]
    expected, *others = [
        read(written(stamps(400), values, each), encoding=each.encoding).cn.detect()
        for each in forms
    ]
    same(expected["order"], [0, 1])
    assert all(each.equals(expected) for each in others)
