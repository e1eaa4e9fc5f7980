"""Finding and reading time, and putting it in order."""

import numpy as np
import pandas as pd
import pytest

from cnflow import InputError, open_recording
from tests.readers.helpers import notes, same, stamps, table

T = stamps(40, "17min")
V = np.arange(40) * 0.5 + 0.25
UNIX = T.asi8 // 10**9
SERIAL = (T - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%y-%H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%Y, %I:%M\u202f%p",
        "%d-%b-%y %H:%M:%S",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y %I:%M %p",
        "%d. März %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%d-%H.%M.%S.%f",
        "%Y-%m-%d %H:%M:%S:000",
        "%H:%M:%S %d/%m/%Y",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings(read, pattern):
    same(read(table("v;time", V, T.strftime(pattern), delimiter=";"))["time"], T)


COLUMNS = {
    "Date,Time": [T.strftime("%d/%m/%Y"), T.strftime("%I:%M:%S %p")],
    "Time,Date": [T.strftime("%H:%M"), T.strftime("%Y%m%d")],
    "Datum,Uhrzeit": [["15.03.2024"] + [""] * 39, T.strftime("%H:%M:%S")],
    "date,time": [np.floor(SERIAL), SERIAL % 1],
    "Year,Month,Day,Hour,Minute": [T.year, T.month, T.day, T.hour, T.minute],
    "Day,Time": [T.date, T.strftime("%H.%M.%S")],
    "DATE,TIME": [T.date, T.strftime("%H%M")],
    "Date,Hour,Minute": [T.date, T.hour, T.minute],
    "Started,Sampled": [[T[0]] * 40, T],
    "Step time (s),Date": [np.arange(40) % 7, T],
    "time": [UNIX],
    "time_ms": [UNIX * 10**3],
    "timestamp": [UNIX * 10**6],
    "ts": [UNIX * 10**9],
    "n": [UNIX + 0.0],
    "Time": [SERIAL],
    "Time (s)": [UNIX + 2082844800],
    '"Date Time, GMT-05:00"': [T - pd.Timedelta("5h")],
    "when": [T.tz_localize("UTC").tz_convert("Asia/Kolkata").strftime("%d %b %Y %H:%M:%S %z")],
    "at": [T.tz_localize("UTC").tz_convert("America/New_York").strftime("%m/%d/%Y %H:%M %Z")],
}


@pytest.mark.parametrize("header", COLUMNS)
def test_columns_of_time(read, header):
    recording = read(table(f"{header},v", *COLUMNS[header], V))
    same(recording["time"], T)
    same(recording["v"], V)


def test_no_digit_of_unix_nanoseconds_is_lost(read):
    same(read(table("time,v", T.asi8 + 1, V))["time"], T + pd.Timedelta("1ns"))


def test_a_column_of_milliseconds_is_added(read):
    times = stamps(40, "250ms")
    text = table(
        "Date,Time,Millitm,v", times.date, times.strftime("%X"), times.microsecond // 1000, V
    )
    same(read(text)["time"], times)


@pytest.mark.parametrize(
    ("header", "cells", "values", "unit"),
    [
        ("Time (min)", V, V, "min"),
        ("t_ms", V, V, "ms"),
        ("Duration [h]", V, V, "h"),
        ("Time", 45000 + V / 5, 45000 + V / 5, None),  # seconds of the day, not serial days
        (
            "Elapsed",
            [f"{120 + i}:00:30" for i in range(40)],
            (120 + np.arange(40)) * 3600 + 30,
            "s",
        ),
        ("TestTime", [f"  1d 00:00:{i}.5" for i in range(40)], 86400.5 + np.arange(40), "s"),
        ("Clock", (T + pd.Timedelta("10h")).strftime("%X"), 72000 + 1020 * np.arange(40), "s"),
    ],
)
def test_elapsed_time(read, header, cells, values, unit):
    time = read(table(f"v,{header}", V[::-1] % 3, cells))["time"]
    same(time, values)
    assert time.attrs.get("units") == unit


def test_the_time_of_the_whole_test_beats_that_of_a_step(read):
    recording = read(table("Step Time (s),Test Time (s),v", np.arange(40) % 9, V, V))
    same(recording["time"], V)


def test_a_measured_duration_is_a_channel(read):
    recording = read(table("Cycle time (s),v", V * 7 % 3, V))
    assert list(recording.data_vars) == ["Cycle time", "v"]


def test_overrides(read):
    text = table("a,b,v", T.strftime("%Y/%j"), T.strftime("%Hh%M"), V)
    same(read(text, time="a+b", time_format="%Y/%j %Hh%M")["time"], T)
    same(read(table("time,v", T, V), rate=4)["time"], np.arange(40) / 4)
    assert "time" not in read(table("time,v", T, V), time="none").coords
    same(read(table("time,v", UNIX, V), time_unit="s")["time"], UNIX)
    with pytest.raises(InputError, match="time is 'Zeit', but the columns are 'time', 'v'"):
        read(table("time,v", T, V), time="Zeit")


def test_time_that_is_not_understood_is_not_passed_over(read):
    with pytest.raises(InputError, match="--time-format"):
        read(table("time,v", T.strftime("%Y day %j %Hh%M"), V))
    with pytest.raises(InputError, match=r"30 rows with numbers have no time.*--time-format"):
        read(table("time,v", [*stamps(60), *T[:30].strftime("%jd%H%M")], range(90)))


def day(start, count=40, step="17min", pattern="%d/%m/%Y %H:%M"):
    times = stamps(count, step, start)
    return times, table("time,v", times.strftime(pattern), range(count))


def test_an_ambiguous_order_asks_for_the_option(read):
    times, text = day("2024-02-01")
    with pytest.raises(InputError, match=r"2024-02-01 or 2024-01-02.*--date-order dmy\|mdy"):
        read(text)
    same(read(text, date_order="dmy")["time"], times)
    same(read(text, "log_20240201.csv")["time"], times)
    same(read(f"Test of 1 February 2024\n{text}")["time"], times)
    with pytest.raises(InputError, match="--date-order"):
        read(day("2024-01-01", 6, "MS", "%d/%m/%Y")[1])


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y-%m-%d %H:%M"])
@pytest.mark.parametrize("count", [200, 1500], ids=["by succession", "by the last rows"])
def test_the_order_is_settled_from_the_whole_column(read, small_pieces, pattern, count):
    times, text = day("2024-02-01", count, pattern=pattern)
    same(read(text)["time"], times)


def test_the_order_is_settled_by_other_files(tmp_path):
    days = [day("2024-02-12"), day("2024-02-13")]
    for i, (_, text) in enumerate(days):
        (tmp_path / f"{i}.csv").write_text(text)
    same(open_recording(tmp_path)["time"], days[0][0].append(days[1][0]))


def test_mixed_orders_are_refused(read):
    with pytest.raises(InputError, match=r"cannot be day first.*cannot be month first"):
        read("time,v\n13/02/2024,1\n02/14/2024,2\n02/15/2024,3\n")


@pytest.mark.parametrize("start", ["2024-03-30 22:00", "2024-10-26 22:00"])
@pytest.mark.parametrize("step", ["20s", "1h"])
@pytest.mark.parametrize("direction", [1, -1])
def test_daylight_saving(read, small_pieces, start, step, direction):
    utc = stamps(900, step, start)
    local = utc.tz_localize("UTC").tz_convert("Europe/Vienna").tz_localize(None)
    text = table("time,v", local[::direction], range(900)[::direction])
    recording = read(text, timezone="Europe/Vienna")
    same(recording["time"], utc)
    same(recording["v"], range(900))


def test_a_stated_offset_beats_the_timezone(read):
    text = table("time,v", T.strftime("%Y-%m-%dT%H:%M:%S+00:00"), V)
    same(read(text, timezone="Asia/Tokyo")["time"], T)


def test_a_clock_that_ignores_daylight_saving_is_noticed(read):
    with pytest.raises(InputError, match=r"does not exist in Europe/Vienna.*Etc/GMT-1"):
        read(table("time,v", stamps(40, "17min", "2024-03-31"), V), timezone="Europe/Vienna")


@pytest.mark.parametrize(
    "order",
    [
        np.arange(40)[::-1],
        np.r_[20:40, 0:20],
        np.r_[0:5, 6, 5, 7:40],
        np.random.default_rng(0).permutation(40),
    ],
    ids=["newest first", "blocks swapped", "rows swapped", "shuffled"],
)
def test_misplaced_rows_are_put_in_order(read, order):
    recording = read(table("time,v", T[order], V[order]))
    same(recording["time"], T)
    same(recording["v"], V)
    assert "reversed" in notes(recording) or "sorted" in notes(recording)


def test_a_clock_that_steps_back(read, small_pieces):
    rows = np.arange(1000)
    seconds = np.where(rows < 590, rows, rows - 20)  # the overlap spans two pieces
    text = table("time,v", stamps(1000)[seconds], rows)
    recording = read(text)
    same(recording["time"], stamps(1000)[np.maximum.accumulate(seconds)])
    same(recording["v"], np.where((rows >= 590) & (rows < 610), np.nan, rows))
    assert "steps back 1 time, first after 2024-03-15T10:09:49: 20 rows" in notes(recording)
    same(read(text, clock_steps="shift")["time"], stamps(1000))
    same(read(text, clock_steps="sort")["v"], np.argsort(seconds, kind="stable"))


@pytest.mark.parametrize("wild", ["1970-01-01 00:00:00", "2099-01-01 00:00:00"])
def test_one_wild_stamp_costs_one_sample(read, wild):
    recording = read(table("time,v", [*T[:10], wild, *T[11:]], V))
    same(recording["time"][[0, -1]], T[[0, -1]])
    same(np.flatnonzero(np.isnan(recording["v"].values)), [10])


def test_elapsed_time_that_restarts_carries_on(read):
    same(read(table("time (s),v", np.arange(40) % 20, V))["time"], range(40))


def test_a_column_that_is_not_one_clock_is_refused(read):
    with pytest.raises(InputError, match=r"20 of 40 rows.*--clock-steps"):
        read(table("time,v", [*T[:20], *T[:20]], V))


ROWS = np.arange(1200)
DIRTY_CLOCKS = {
    "steps back": np.where(ROWS < 500, ROWS, ROWS - 100),
    "repeats": np.where(ROWS % 97 == 1, ROWS - 1, ROWS),
    "coarse stamps": ROWS // 10 * 10,
}


@pytest.mark.parametrize("name", DIRTY_CLOCKS)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_dirty_clock_invents_no_knot(read, name, direction):
    ramp = 0.01 * ROWS + 2.0 * (ROWS >= 900) + np.random.default_rng(1).normal(0, 0.02, 1200)
    times = stamps(1200)[DIRTY_CLOCKS[name]]
    knots = read(table("time,v", times[::direction], ramp[::direction])).cn.detect()
    same(knots["sample"], [900])
    same(knots["order"], [0])


NIGHT = stamps(40, "37min 7s", "2024-03-15 20:00")
TICKS = NIGHT.asi8 // 100


def halves(morning, afternoon, pattern):
    return [t.strftime(pattern.format([morning, afternoon][t.hour // 12])) for t in NIGHT]


DIALECTS = {
    "Ticks": [TICKS + 621_355_968 * 10**9],
    "n,at": [V % 3, TICKS + 116_444_736 * 10**9],
    "Time [100 ns]": [TICKS + 116_444_736 * 10**9],
    "t": [NIGHT.asi8 / 86400e9 + 719_529],
    "Date,Time": [NIGHT.strftime("%Y%m%d"), NIGHT.strftime("%H%M%S").astype(int)],
    "DDMMYY,HHMMSS": [NIGHT.strftime("%d%m%y"), NIGHT.strftime("%H%M%S.00")],
    "Date (YYMMDD),Time": [NIGHT.strftime("%y%m%d"), NIGHT.strftime("%H%M%S000")],
    "PLC time": [NIGHT.strftime("LDT#%Y-%m-%d-%X.000000000")],
    "Day,Time": [NIGHT.strftime("D#%Y-%m-%d"), NIGHT.strftime("TOD#%X")],
    "日期,时间": [NIGHT.strftime("%Y/%m/%d"), halves("上午", "下午", "{} %I:%M:%S")],
    "日時": [halves("午前", "午後", "%Y年%m月%d日 {}%I時%M分%S秒")],
    "時間": [halves("上午", "下午", "%Y年%m月%d日{}%I:%M:%S")],
    "시간": [halves("오전", "오후", "%Y. %m. %d. {} %I:%M:%S")],
    "Time": [halves("上午", "下午", "%Y-%m-%d %I:%M:%S {}")],
}


@pytest.mark.parametrize("header", DIALECTS)
def test_dialects_of_time(read, header):
    recording = read(table(f"{header},v", *DIALECTS[header], V % 7))
    same(recording["time"], NIGHT)
    assert set(recording.data_vars) - {"n"} == {"v"}


def test_ticks_keep_every_digit_and_only_filetime_is_utc(read):
    for origin, hours in ((621_355_968, 1), (116_444_736, 0)):
        recording = read(table("time,v", TICKS + origin * 10**9 + 1, V), timezone="Europe/Vienna")
        same(recording["time"], NIGHT + pd.Timedelta("100ns") - pd.Timedelta(hours=hours))


@pytest.mark.parametrize("delimiter", ",;")
def test_milliseconds_after_a_semicolon(read, delimiter):
    times = stamps(40, "125ms")
    cells = times.strftime("%Y-%m-%d %X;%f").str[:-3]
    recording = read(table(f"Time{delimiter}v", cells, range(40), delimiter=delimiter))
    same(recording["time"], times)
    same(recording["v"], range(40))


ELAPSED = 3300 + 15 * np.arange(40)


@pytest.mark.parametrize(
    ("header", "cells", "values"),
    [
        ("Time [min:sec]", [f"{s // 60}:{s % 60:02}" for s in ELAPSED], ELAPSED),
        ("Time", [f"{s // 60}:{s % 60:02}.5" for s in ELAPSED], ELAPSED + 0.5),
        ("Time", [f"{s // 60 % 60:02}:{s % 60:02}" for s in ELAPSED], ELAPSED),
        ("Time (hh:mm)", [f"{s // 60}:{s % 60:02}" for s in ELAPSED], ELAPSED * 60),
        ("Time", [f"9{s // 60 - 50:02}{s % 60:02}" for s in ELAPSED], ELAPSED + 29400),
        ("HHMMSS", [f"{s // 60 - 55}{s % 60:02}" for s in ELAPSED], ELAPSED - 3300),
        ("Time", 90000 + 100 * np.arange(40), 90000 + 100 * np.arange(40)),
    ],
)
def test_clock_readings(read, header, cells, values):
    same(read(table(f"{header},v", cells, V))["time"], values)


@pytest.mark.parametrize(
    ("title", "hours"),
    [
        ("Time zone: UTC+05:30", 5.5),
        ("# timezone = America/New_York", -4),
        ("TimeZone,(UTC+01:00) Amsterdam Berlin", 2),
        ("All times are in GMT-3", -3),
        ("UTC offset,-5", -5),
        ("Zeitzone: MESZ", 2),
        ("Exported 2024-07-02 09:00 UTC+02:00", 0),
        ("Time zone: local", 0),
    ],
)
def test_a_zone_in_the_title(read, title, hours):
    times = stamps(40, start="2024-07-01 12:00")
    text = table(f"{title}\n\ntime,v", times, V)
    same(read(text)["time"], times - pd.Timedelta(hours=hours))
    same(read(text, timezone="Etc/GMT-1")["time"], times - pd.Timedelta("1h"))


def test_a_count_of_nanoseconds_beyond_64_bits_loses_only_its_row(read):
    times = stamps(30)
    recording = read(table("time,p", [*times.asi8[:-1], 97 * 10**17], range(30)))
    same(recording["time"], times[:-1])
    assert "skipped 1 row with no time" in notes(recording)
