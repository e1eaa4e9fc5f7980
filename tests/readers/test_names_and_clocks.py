"""Names that stand apart from their columns, and clocks that are spread over several."""

import numpy as np
import pytest

from cnflow import InputError, open_recording
from tests.readers.exports import STEPS, A, B, T
from tests.readers.helpers import same, stamps, table, units

HOURLY = stamps(60, "1h")
SERIAL = HOURLY.normalize().asi8 // (86400 * 10**9) + 25569


@pytest.mark.parametrize(
    "key", ['"Pen_1:","Oven.T",""\n"Pen_2:","Fan kW",""', "Pen_1 = Oven.T\nPen_2 = Fan kW"]
)
def test_a_key_names_numbered_columns(read, key):
    recording = read(table(f"Trend\n{key}\n\ntime,Pen_1,Pen_2", T, A, B))
    same(recording["Oven.T"], A)
    same(recording["Fan kW"], B)


def test_settings_by_channel_are_no_key(read):
    assert list(read(table("CH1,ON\nCH2,OFF\n\ntime,CH1,CH2", T, A, B))) == ["CH1", "CH2"]


def test_a_list_names_numbered_tags(read):
    head = "Tagname,Index\nOven\\T,  0\nFan,  1\nTime,TagIndex,Value,Internal"
    recording = read(table(head, T.repeat(2), [0, 1] * 60, np.ravel([A, B], "F"), range(120)))
    assert list(recording.data_vars) == ["Oven\\T", "Fan"]
    same(recording["Fan"], B)


@pytest.mark.parametrize(("step", "each"), [("40us", 10**3), ("250ms", 10**6), ("500ms", 10**8)])
@pytest.mark.parametrize("header", ["", "Hour,Minute,Second,{},column_5"])
def test_hours_minutes_seconds_and_a_fraction(read, header, step, each):
    times = stamps(60, step, "2024-03-15 09:59:55.5")
    each = max(each, 10**3) if not header else min(each, 10**6)
    fields = times.hour, times.minute, times.second, times.asi8 % 10**9 // each
    recording = read(table(header.format("us" if each == 10**3 else "ms"), *fields, A))
    assert list(recording.data_vars) == ["column_5"]
    np.testing.assert_allclose(recording["time"], times.asi8 % (86400 * 10**9) / 1e9, rtol=1e-12)


def test_a_date_and_a_clock_in_unnamed_columns(read):
    recording = read(table("", T.strftime("%Y,%m,%d,%H,%M,%S"), A))
    assert list(recording.data_vars) == ["column_7"]
    same(recording["time"], T)


def test_small_unnamed_numbers_are_no_clock(read):
    assert len(read(table("", [1] * 60, STEPS, STEPS**2 % 7, A)).data_vars) == 4


@pytest.mark.parametrize(
    ("name", "clock"),
    [("Time", HOURLY.strftime("%X")), ("Time", HOURLY.strftime("%H%M%S")), ("Hour", HOURLY.hour)],
)
def test_a_serial_date_beside_a_time(read, name, clock):
    recording = read(table(f"Date,{name},a", SERIAL, clock, A))
    assert list(recording.data_vars) == ["a"]
    same(recording["time"], HOURLY)


@pytest.mark.parametrize("form", ["{time} dop.|{time} odp.", "de. {time}|du. {time}"])
def test_halves_of_the_day_in_other_languages(read, form):
    forms = form.split("|")
    clock = [forms[each.hour // 12].format(time=f"{each:%I:%M:%S}") for each in HOURLY]
    same(read(table("Date,Time,a", HOURLY.strftime("%d.%m.%Y"), clock, A))["time"], HOURLY)


@pytest.mark.parametrize(
    ("titles", "first"),
    [
        ([f"{h:02}:00-{(h + 1) % 24:02}:00" for h in range(24)], "00:00"),
        ([f"{(h + 1) % 24:02}:00" for h in range(24)], "01:00"),
        ([f"H{h + 1}" for h in range(24)], "00:00"),
    ],
)
def test_a_row_per_day(read, titles, first):
    values = np.arange(2 * 3 * 24).reshape(6, 24) + 0.5
    days = [f"2024-03-{day}" for day in (15, 16, 17)] * 2
    header = ",".join(["Meter,Date", *titles, "Total"])
    recording = read(table(header, list("aaabbb"), days, *values.T, values.sum(1)))
    assert list(recording.data_vars) == ["a", "b"]
    same(recording["b"], values[3:].ravel())
    same(recording["time"], stamps(72, "1h", f"2024-03-15 {first}"))


@pytest.mark.parametrize("zeros", [5, 800])
def test_one_value_with_a_unit_among_bare_zeros(read, small_pieces, zeros):
    recording = read(table("time,heater", stamps(zeros + 9), [0] * zeros + ["3.5 kW"] * 9))
    assert units(recording) == {"heater": "kW"}
    same(recording["heater"], [0] * zeros + [3.5] * 9)


FINE = stamps(60, "250ms")
MS = FINE.microsecond // 1000


@pytest.mark.parametrize(
    "text",
    [
        table("ms,time,a", MS, FINE.floor("s"), A),
        table("time,ms,a", FINE.asi8 // 10**9, MS, A),
        table("time,a,Time (ms)", FINE.floor("s"), A, MS),
        table(
            "Year,Month,Day,Hour,Minute,Second,Millisecond,a",
            FINE.strftime("%Y,%m,%d,%H,%M,%S"),
            MS,
            A,
        ),
    ],
)
def test_milliseconds_of_the_clock_are_no_channel(read, text):
    recording = read(text)
    assert list(recording.data_vars) == ["a"]
    same(recording["time"], FINE)


def test_measured_milliseconds_are_no_clock(read):
    for text in (table("time,ms", T, STEPS % 7), table("time,a,ms", T, A, STEPS % 7)):
        same(read(text)["ms"], STEPS % 7)
        same(read(text)["time"], T)


def folder(path, files):
    for name, content in files.items():
        (path / name).write_bytes(content.encode("cp1252" if name.endswith("t") else "utf-8"))
    return open_recording(path)


@pytest.mark.parametrize("tags", [("TT401", "PT402"), ("TT401", "PT401"), ("TT-401", "PT-402")])
@pytest.mark.parametrize("ending", ["", "_001"])
def test_tags_keep_their_numbers(tmp_path, tags, ending):
    texts = (table("time,value", T, each) for each in (A, B))
    recording = folder(tmp_path, {f"{t}{ending}.tsv": x for t, x in zip(tags, texts, strict=True)})
    same(recording[f"{tags[0]}.value"], A)
    same(recording[f"{tags[1]}.value"], B)


@pytest.mark.parametrize("columns", [[A], [A, B]])
def test_temperatures_among_snapshots(tmp_path, columns):
    files = {f"vib_{i}.csv": table("", *columns) for i in (1, 2)}
    recording = folder(tmp_path, files | {"oil_1.csv": table("", B[:9])})
    same(recording["vib.column_1"], [*A, *A])
    same(recording["oil.column_1"].dropna("time"), B[:9])


def test_snapshots_and_a_slow_log_with_clocks(tmp_path):
    fast, slow = (
        table("", ["8,30,5"] * 60, 5000 + 40 * STEPS, A),
        table("", ["8,30"] * 60, 10 + STEPS // 10, STEPS % 10, B),
    )
    recording = folder(tmp_path, {"vib_1.csv": fast, "oil_1.csv": slow})
    same(recording["vib.column_5"].dropna("time"), A)
    same(recording["oil.column_5"].dropna("time"), B)


def test_unlike_files_of_one_name_are_an_error(tmp_path):
    with pytest.raises(InputError, match=r"different columns.*--overlap"):
        folder(tmp_path, {"1.csv": table("", A, B), "2.csv": table("", B)})


def test_spellings_of_one_unit_join(tmp_path):
    first, second = table("time,a [degC]", T[:30], A[:30]), table("time,a [°C]", T[30:], A[30:])
    same(folder(tmp_path, {"1.csv": first, "2.csv": second})["a"], A)


def test_notes_in_a_code_page_are_left_out_but_no_samples(tmp_path):
    same(folder(tmp_path, {"a.csv": table("time,a", T, A), "notes.txt": "Öl neu"})["a"], A)
    with pytest.raises(InputError, match=r"b\.dat.*encoding"):
        folder(tmp_path, {"b.dat": table("time,Öl", T, B)})


def test_all_tags_share_the_meaning_of_serial_days(read):
    days = 45366 + np.r_[STEPS / 1440, STEPS[:20] * 97 / 86400]
    recording = read(table("Time,Tag,Value", days, ["a"] * 60 + ["b"] * 20, [*A, *B[:20]]))
    same(recording[recording["b"].dims[0]], stamps(20, "97s", "2024-03-15"))


@pytest.mark.parametrize(
    "spelt", ["{:.2e}".format, lambda ms: "".join(chr(ord(each) + 0xFEE0) for each in str(ms))]
)
@pytest.mark.parametrize("whole", [FINE.floor("s"), FINE.asi8 // 10**9])
def test_milliseconds_are_spelt_as_any_number(read, spelt, whole):
    same(read(table("time,ms,a", whole, map(spelt, MS), A))["time"], FINE)


NEW_YEAR = stamps(60, "90min", "2024-12-30")
DAYS = NEW_YEAR.day_of_year
YEARS_AND_DAYS = {
    "DOY,Hour,Minute": [DAYS, NEW_YEAR.hour, NEW_YEAR.minute],
    "DoY,Hour": [DAYS, NEW_YEAR.hour + NEW_YEAR.minute / 60],
    "Day,Time": [DAYS, NEW_YEAR.strftime("%H:%M")],
    "Julian Day,HHMM": [DAYS, NEW_YEAR.strftime("%H%M")],
    "Day_RTM,Hour_Minute_RTM": [DAYS, 100 * NEW_YEAR.hour + NEW_YEAR.minute],
    "JDay,Hour": [DAYS, 100 * NEW_YEAR.hour + NEW_YEAR.minute],
    "DOY,Seconds": [DAYS, 3600 * NEW_YEAR.hour + 60 * NEW_YEAR.minute],
    "DOY,Time": [(DAYS + NEW_YEAR.hour / 24).round(2), NEW_YEAR.strftime("%X")],
    "Day of year": [DAYS + NEW_YEAR.hour / 24 + NEW_YEAR.minute / 1440],
}


@pytest.mark.parametrize("header", YEARS_AND_DAYS)
def test_a_year_and_its_day(read, header):
    recording = read(table(f"Year,{header},a", NEW_YEAR.year, *YEARS_AND_DAYS[header], A))
    assert list(recording.data_vars) == ["a"]
    same(recording["time"], NEW_YEAR)


def test_a_day_of_the_month_is_no_day_of_the_year(read):
    text = table("Day,Year,Mois,Hour,a", HOURLY.day, HOURLY.year, ["Mar"] * 60, HOURLY.hour, A)
    same(np.diff(read(text)["time"]), [3600] * 59)
    text = table("Year,Day,Time,a", HOURLY.year, [75] * 60, STEPS / 2, A)
    same(read(text)["time"], STEPS / 2)
    with pytest.raises(InputError, match="days of a year count from 1"):
        read(table("Year,DOY,a", HOURLY.year, STEPS / 4, A))


@pytest.mark.parametrize("entry", ['"Pen_{}:","{}","5 min"', '"5 min","{1}","Pen_{0}:"'])
def test_a_key_and_its_columns_in_any_order(read, entry):
    key = f"{entry.format(2, 'Fan')}\n{entry.format(1, 'Oven')}\n"
    recording = read(table(f"{key}\nPen_2,Pen_1,time", B, A, T))
    same(recording["Oven"], A)
    same(recording["Fan"], B)


@pytest.mark.parametrize("mark", [" ", "_", " – ", "/", " To "])
@pytest.mark.parametrize("direction", [1, -1])
def test_intervals_of_a_day_among_other_rows(read, mark, direction):
    titles = [f"{h:02}:00{mark}{(h + 1) % 24:02}:00" for h in range(24)][::direction]
    values = np.arange(72).reshape(3, 24) + 0.5
    days = [f"2024-03-{day}" for day in (15, 16, 17)]
    text = table(",".join(["Date", *titles]), days, *values.T[::direction])
    recording = read(f"{text}{',' * 24}\nTotal{',1.5' * 24}\n")
    same(recording["value"], values.ravel())
    same(recording["time"], stamps(72, "1h", "2024-03-15"))


def test_a_title_with_numbers_is_no_data_before_the_first_sample(tmp_path):
    head = "Tagname,Index\nOven,0\nFan,1\nTime,TagIndex,Value"
    text = table(head, T.repeat(2), [0, 1] * 60, np.ravel([A, B], "F"))
    assert list(folder(tmp_path, {"1.csv": text, "2.csv": head})) == ["Oven", "Fan"]
    with pytest.raises(InputError, match="no rows of numbers follow its header"):
        open_recording(tmp_path / "2.csv")


@pytest.mark.parametrize("zeros", [5, 800])
def test_a_word_among_bare_zeros_and_a_value_with_a_unit(read, small_pieces, zeros):
    cells = ["Starting"] + [0] * zeros + ["3.5 kW"] * 2
    recording = read(table("time,heater", stamps(len(cells)), cells))
    assert units(recording) == {"heater": "kW"}
    same(recording["heater"], [np.nan] + [0] * zeros + [3.5] * 2)


def test_a_footer_that_names_a_date_is_no_header(read):
    same(read(table("", T[:5], A[:5]) + "Date,Signature\n")["column_2"], A[:5])
