"""Exports whose names, units and time base stand in settings, and tables that must be refused."""

import numpy as np
import pytest

from cnflow import InputError
from tests.readers import exports
from tests.readers.exports import INSTRUMENTS, STEPS, A, B, T
from tests.readers.helpers import notes, same, seconds, stamps, table, units


def resaved(text):
    """A spreadsheet gives all rows the same number of cells."""
    lines = text.splitlines()
    mark = next((mark for mark in "\t;," if mark in lines[-5]), "\0")
    most = max(line.count(mark) for line in lines)
    padded = (line + mark * (most - line.count(mark)) for line in lines if line[:4] != "sep=")
    return "\n".join(padded) + "\n"


@pytest.mark.parametrize("saved", [str, resaved])
@pytest.mark.parametrize("name", INSTRUMENTS)
def test_names_units_and_times(read, name, saved):
    text, expected, times = INSTRUMENTS[name]
    recording = read(saved(text))
    assert units(recording) == expected
    for channel, values in zip(recording.data_vars.values(), (A, B), strict=True):
        same(channel, values)
        if times.dtype.kind == "M":
            same(channel[channel.dims[0]], times)
        else:
            np.testing.assert_allclose(seconds(channel), times, atol=1e-12)


def test_pairs_of_different_rates(read):
    slow = [[*each[:30], *[""] * 30] for each in (4 * STEPS, B)]
    recording = read(table(exports.PAIRS_OF_SETTINGS, 2 * STEPS, A, *slow, delimiter="\t"))
    same(recording["Torque"], B[:30])
    np.testing.assert_allclose(seconds(recording["Torque"]), STEPS[:30] / 250)


LATER = stamps(60, "3s")


@pytest.mark.parametrize(
    "text",
    [
        table(",Lift,,Load", A, T, B, LATER),
        table("Lift,Lift time,Load,Load time", A, T, B, LATER),
        table(
            "Date,Time,Lift,Date,Time,Load",
            *(T.strftime("%d.%m.%Y,%X"), A, LATER.strftime("%d.%m.%Y,%X"), B),
        ),
    ],
    ids=["names over the times", "times after their values", "a date and a clock each"],
)
def test_each_channel_keeps_its_own_times(read, text):
    recording = read(text)
    for name, values, times in (("Lift", A, T), ("Load", B, LATER)):
        same(recording[name], values)
        same(recording[recording[name].dims[0]], times)


@pytest.mark.parametrize(
    ("title", "columns", "name"),
    [
        ("Record Length,Analog:600\nOffset,CH1:0.500\nSecond,Volt", [exports.SECONDS, A], "Volt"),
        ("XInc:,1E-4\nXOrg:,-2E-3\nTime:,10:00:00\nData:,", [A], "column_1"),
    ],
)
def test_a_setting_gives_no_name_to_a_single_channel(read, title, columns, name):
    recording = read(table(title, *columns))
    same(recording[name], A)
    np.testing.assert_allclose(seconds(recording[name]), exports.SECONDS, atol=1e-12)


def test_blocks_whose_settings_are_as_wide_as_their_samples(read):
    recording = read(resaved(exports.trace(("lift", A), ("load", B))))
    same(recording["lift"], A)
    same(recording["load"], B)


def test_blocks_that_begin_beyond_the_first_rows(read, small_pieces):
    variables = [(f"Main.axis{i}", A + i) for i in range(12)]
    recording = read(exports.trace(*variables))
    assert list(recording.data_vars) == [name for name, _ in variables]
    same(recording["Main.axis11"], A + 11)
    same(recording["time"], STEPS)
    assert list(read(exports.trace(variables[0])).data_vars) == ["Main.axis0"]


def test_a_stated_mark_of_bad_values(read):
    recording = read(table(exports.NUMBERED_NAMES, ["-9.990e-29", *A[1:]], B, delimiter="  "))
    same(recording["t090C"], [np.nan, *A[1:]])


def test_options_beat_settings(read):
    text = table("Rate: 100 Hz\nx,y", A, B)
    same(read(text, rate=2)["time"], STEPS / 2)
    assert "time" not in read(text, time="none").coords


@pytest.mark.parametrize("title", ["Interval,5", "Flow rate,12,l/s", "Rate,3", "Sample time,10:00"])
def test_a_vague_setting_gives_no_times(read, title):
    assert "time" not in read(table(f"{title}\n\nx,y", A, B)).coords


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Name,Pump test\nRate,100\nStroke,Force", ["Stroke", "Force"]),
        ("Channel 1: left probe\nChannel 2: right probe\nStroke,Force", ["Stroke", "Force"]),
        ("Name,Pump test\nGain,2\ntime,V", ["V"]),
        ("Operator,7\nSignal,Force", ["Signal", "Force"]),
        ("# Stroke of ram,Force on die", ["Stroke of ram", "Force on die"]),
        ("# Stroke,Force", ["Stroke", "Force"]),
    ],
)
def test_a_row_of_names_beats_the_title(read, header, names):
    assert list(read(table(header, STEPS**2, A)).data_vars) == names


UNIX = T.asi8 // 10**9
# Each cause, with a table, the options that mend it, and a channel that then holds A.
DOUBTS = {
    "reads as a remark.*--header-row": (
        table("# written by logger", A, B, B, delimiter=" "),
        {"header_row": 0},
    ),
    "'# Pump test', reads as a remark": (
        table("# Pump test", A, B, delimiter=" "),
        {"header_row": 0},
    ),
    "'Saved,2024-03-15 10:00', reads as a remark": (
        table("Saved,2024-03-15 10:00", A, B),
        {"header_row": 0},
    ),
    "'when' holds '1710496800', which looks like a time.*--time": (
        table("a,when", A, UNIX),
        {"time": "when"},
    ),
    "'clock' holds '1710496800', which looks like a time": (
        table("id,clock,value", [1, 2] * 60, np.repeat(UNIX, 2), np.ravel([A, B], "F")),
        {"time": "clock"},
    ),
    "'0.Variable,lift', reads as a remark": (
        table("0.Variable,lift\n0.Data,", A, STEPS**2),
        {"header_row": 0},
    ),
    "'YYYYMMDD' holds '20 240 315', which looks like a time": (
        table("a,YYYYMMDD,clock", A, ["20 240 315"] * 60, T.strftime("%X")),
        {"time": "clock"},
    ),
    "'Record Length' stand beside the samples.*--header-row": (
        table("", A, [",".join(each.split(",")[::-1]) for each in exports.scope("CH1", "V")]),
        {"header_row": 0},
    ),
    "'at' holds '075 / 10:00:00'.*--time-format": (
        table("a,at", A, T.strftime("%j / %X")),
        {"time": "at", "time_format": "%j / %H:%M:%S"},
    ),
    "'HHMMSS' holds '100 000', which looks like a time": (
        table("a,HHMMSS", A, T.strftime("%H%M%S").str.replace(r"(...)$", r" \1", regex=True)),
        {"time": "none"},
    ),
    "'p' has 2 rows at each time.*--tag": (
        table("time,tag,zone,value", T.repeat(2), ["p"] * 120, [1, 2] * 60, np.ravel([A, B], "F")),
        {"tag": "zone+tag"},
    ),
    "all its rows have one time.*--rate": (table("time,a", [T[0]] * 60, A), {"rate": 1}),
    "30 of 60 cells of 'b' are like '<0.5'.*--missing": (
        table("time,a,b", T, A, [1.5, "<0.5"] * 30),
        {"missing": "<0.5"},
    ),
    "20 of 60 cells of 'b' are like '70 °F'": (
        table("time,a,b", T, A, ["21 °C"] * 40 + ["70 °F"] * 20),
        {"missing": "70 °F"},
    ),
}


@pytest.mark.parametrize("cause", DOUBTS)
def test_doubt_is_an_error_and_the_named_option_settles_it(read, cause):
    text, options = DOUBTS[cause]
    with pytest.raises(InputError, match=cause):
        read(text)
    same(next(iter(read(text, **options).data_vars.values())), A)


def test_most_lines_too_long_is_an_error(read, small_pieces):
    times = stamps(900)
    text = table("time,a", times[:300], range(300)) + table("", times[300:], *[range(600)] * 2)
    with pytest.raises(InputError, match=r"600 lines have more numbers.*--header-row"):
        read(text)


def test_coarse_stamps_are_no_sign_of_several_series(read):
    same(read(table("time,a", T[:15].repeat(4), A))["a"], A)


def test_codes_are_text_and_not_damaged_numbers(read):
    lots = [f"{i}{'ABXV'[i % 4]}" for i in STEPS]
    recording = read(table("time,a,lot,firmware", T, A, lots, ["2.1b"] * 60))
    assert list(recording.data_vars) == ["a"]
    assert "not measurements: 'lot'" in notes(recording)
