"""Parquet, Feather, workbooks, LVM, TDMS and MDF, as their own libraries write them."""

import gc
import pickle
import sys
from datetime import UTC

import numpy as np
import openpyxl
import pandas as pd
import pytest
from asammdf import MDF, Signal
from nptdms import ChannelObject, TdmsWriter

from cnflow import InputError, open_recording
from tests.readers.helpers import START, notes, same, stamps, units

T = stamps(2500, "10ms")
V = np.arange(2500) / 4


def write_tdms(path, *more):
    waveform = {"wf_start_time": START.to_datetime64(), "wf_increment": 0.01, "unit_string": "bar"}
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("rig", "p", V[:1000], waveform), *more])
        writer.write_segment([ChannelObject("rig", "p", V[1000:])])


def write_mdf(path, *groups):
    with MDF(version="4.10") as mdf:
        mdf.header.start_time = START.to_pydatetime().replace(tzinfo=UTC)
        for group in [[Signal(V, np.arange(2500) / 100, name="p", unit="bar")], *groups]:
            mdf.append(group)
        mdf.save(path).rename(path)


FRAME = pd.DataFrame({"time": T, "p [bar]": V})
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "parquet": FRAME.to_parquet,
    "feather": FRAME.to_feather,
    "tdms": write_tdms,
    "mdf": write_mdf,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_large_files_are_read_in_pieces_and_workers_read_them_again(tmp_path, small_pieces, kind):
    WRITERS[kind](tmp_path / "log.dat")
    recording = open_recording(tmp_path / "log.dat")
    sent = pickle.dumps(recording)
    assert len(sent) < V.nbytes / 2
    same(recording["p"], V)
    del recording
    gc.collect()  # now nothing is left of the first reading, as in another process
    received = pickle.loads(sent)
    assert units(received) == {"p": "bar"}
    same(received["p"], V)
    same(received["time"], T)


@pytest.mark.parametrize("kind", ["parquet", "feather", "mdf"])
def test_a_cut_file_is_an_error(tmp_path, kind):
    path = tmp_path / "log.dat"
    WRITERS[kind](path)
    whole = path.read_bytes()
    for size in (100, len(whole) // 2, len(whole) - 8):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"log\.dat: .*(unfinished|cut short)"):
            open_recording(path)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    write_tdms(tmp_path / "log.tdms")
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r'pip install "\.\[tdms\]"'):
        open_recording(tmp_path / "log.tdms")


def test_parquet_types(tmp_path):
    columns = {
        "single": V.astype("f4"),
        "count": pd.array([None, *range(1, 2500)], "Int64"),
        "running": V > 100,
        "mode": pd.Categorical(["auto"] * 2500),
        "spectrum": [[1.0, 2.0]] * 2500,
    }
    frame = pd.DataFrame(columns, T.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    frame.attrs["units"] = {"single": "K"}
    frame.to_parquet(tmp_path / "log")
    recording = open_recording(tmp_path / "log", timezone="Europe/Vienna")
    assert units(recording) == {"single": "K", "count": "", "running": ""}
    same(recording["time"], T)
    same(recording["count"][:2], [np.nan, 1])
    assert "'spectrum'" in notes(recording)


def test_long_parquet(tmp_path):
    columns = {"ts": T[:1250].repeat(2), "tag": pd.Categorical(["a", "b"] * 1250), "value": V}
    pd.DataFrame(columns).to_parquet(tmp_path / "log")
    same(open_recording(tmp_path / "log")["b"], V[1::2])


def test_workbook(tmp_path):
    times, book = stamps(20, "1500ms"), openpyxl.Workbook()
    book.active.append(["Report number", 17])
    sheet = book.create_sheet("Log")
    for row in [[], [None, "Pump test"], [None, "Date", "Time", "p"], [None, None, None, "bar"]]:
        sheet.append(row)
    for i, time in enumerate(times):
        sheet.append([None, time.date(), time.time(), "#N/A" if i == 3 else 1.125 + i])
    small = book.create_sheet("Short")
    for row in [["q"], [1], [2]]:
        small.append(row)
    book.save(tmp_path / "book.bin")
    recording = open_recording(tmp_path / "book.bin")
    assert units(recording) == {"p": "bar"}
    same(recording["time"], times)
    same(recording["p"][2:5], [3.125, np.nan, 5.125])
    same(open_recording(tmp_path / "book.bin", header_row=3)["time"], times)
    same(open_recording(tmp_path / "book.bin", sheet="Short")["q"], [1, 2])
    with pytest.raises(InputError, match="sheets are 'Sheet', 'Log', 'Short'"):
        open_recording(tmp_path / "book.bin", sheet="log")
    small["XFD1000000"] = 1
    book.save(tmp_path / "book.bin")
    with pytest.raises(InputError, match="spans over 50,000,000 cells"):
        open_recording(tmp_path / "book.bin")


def test_tdms_groups_rates_and_time_channels(tmp_path):
    write_tdms(
        tmp_path / "log.tdms",
        ChannelObject("slow", "Stamp", T[::100].to_numpy("M8[us]")),
        ChannelObject("slow", "p", V[::100]),
        ChannelObject("slow", "remark", ["ok"] * 25),
        ChannelObject("setup", "gains", np.ones(3)),
    )
    recording = open_recording(tmp_path / "log.tdms")
    assert dict(recording.sizes) == {"time": 2500, "time_2": 25}
    assert list(recording.data_vars) == ["rig.p", "slow.p"]
    same(recording["time_2"], T[::100])
    assert "'remark'" in notes(recording)
    assert "'gains'" in notes(recording)


def test_dated_and_undated_channels_get_one_kind_of_time(tmp_path):
    elapsed = ChannelObject("other", "Time", V, {"unit_string": "s"})
    write_tdms(tmp_path / "log.tdms", elapsed, ChannelObject("other", "q", V))
    recording = open_recording(tmp_path / "log.tdms")
    np.testing.assert_allclose(recording[recording["p"].dims[0]], np.arange(2500) / 100)
    same(recording[recording["q"].dims[0]], V)


def test_mdf_conversions_and_invalid_samples(tmp_path, small_pieces):
    seconds, raw = np.arange(1250) / 50, np.arange(1250, dtype="u2")
    scaled = Signal(
        raw, seconds, name="n", conversion={"a": 0.5, "b": 1.0}, invalidation_bits=raw == 700
    )
    text = Signal(np.array([b"on"] * 1250), seconds, name="mode", encoding="latin-1")
    write_mdf(tmp_path / "log.mf4", [scaled, text])
    recording = open_recording(tmp_path / "log.mf4")
    same(recording["n"], np.where(raw == 700, np.nan, raw / 2 + 1))
    same(recording["time_2"], T[::2])
    assert "'mode'" in notes(recording)


def lvm(*segments, preference="Absolute", delimiter="\t"):
    lines = [
        "LabVIEW Measurement|",
        "Separator|Tab",
        "Decimal_Separator|.",
        f"Time_Pref|{preference}",
    ]
    lines += [
        "***Start_Special***",
        "X_Value|of a plug-in",
        "***End_Special***",
        "***End_of_Header***|",
    ]
    for clock, fields, names, rows in segments:
        lines += ["|", "Channels|2||", "Date|2024/03/15|2024/03/15|2024/03/15"]
        lines += [f"Time|{clock}|{clock}|{clock}", *fields, "***End_of_Header***", names, *rows]
    return "\r\n".join([*lines, ""]).replace("|", delimiter)


EVEN = ["Samples|2|2", "Y_Unit_Label|V|A", "X0|0|0", "Delta_X|0.5|0.5"]
NAMES = "X_Value|u|i|Comment"


@pytest.mark.parametrize("delimiter", ["\t", ","])
def test_lvm_segments_each_have_their_own_start(read, delimiter):
    first = ("10:00:00", EVEN, NAMES, ["|1|2|switched on", "|3|NaN"])
    second = ("10:00:05.25", EVEN, NAMES, ["|5|6", "|7|8"])
    recording = read(lvm(first, second, delimiter=delimiter))
    assert units(recording) == {"u": "V", "i": "A"}
    same(recording["time"], START + pd.to_timedelta([0, 0.5, 5.25, 5.75], "s"))
    same(recording["i"], [2, np.nan, 6, 8])
    same(read(lvm(first, second, preference="Relative"))["time"], [0, 0.5, 5.25, 5.75])


def test_lvm_channels_of_different_rates(read):
    own_x = ("10:00:00", [], "X_Value|u|X_Value|i|Comment", ["0|1|0|2", "0.5|3|1|4", "1|5||"])
    steps = ["Samples|3|2", "X0|0|0", "Delta_X|0.5|1"]
    no_x = ("10:00:00", steps, NAMES, ["|1|2", "|3|4", "|5|"])
    one_x = ("10:00:00", steps, NAMES, ["0|1|2", "0.5|3|4", "1|5|"])
    for segment in (own_x, no_x, one_x):
        recording = read(lvm(segment, preference="Relative"))
        same(recording["time"], [0, 0.5, 1])
        same(recording["time_2"], [0, 1])
        same(recording["i"], [2, 4])


def test_a_long_lvm_file(read, small_pieces):
    fields = ["X0|0|0", "Delta_X|0.01|0.01"]
    segments = [
        (f"10:00:{i:02}", fields, NAMES, [f"|{v}|0" for v in V[100 * i : 100 * i + 100]])
        for i in range(25)
    ]
    for text in (lvm(*segments), lvm(("10:00:00", fields, NAMES, [f"|{v}|0" for v in V]))):
        recording = read(text)
        same(recording["time"], T)
        same(recording["u"], V)


@pytest.mark.parametrize("ending", ["cut", "still open", "zeros", "cut in a lead-in"])
def test_an_unfinished_tdms_file_is_read_as_far_as_it_goes(tmp_path, ending):
    path = tmp_path / "log.tdms"
    write_tdms(path)
    whole = path.read_bytes()
    last = whole.rindex(b"TDSm")
    data, count = {
        "cut": (whole[:-84], 2489),
        "still open": (whole[: last + 12] + b"\xff" * 8 + whole[last + 20 : -80], 2490),
        "zeros": (whole + bytes(5000), 2500),
        "cut in a lead-in": (whole[: last + 9], 1000),
    }[ending]
    path.write_bytes(data)
    recording = open_recording(path)
    same(recording["p"], V[:count])
    same(recording["time"], T[:count])
    assert "still being written" in notes(recording)


def test_a_tdms_file_damaged_in_the_middle_is_an_error(tmp_path):
    write_tdms(path := tmp_path / "log.tdms")
    path.write_bytes(b"????".join(path.read_bytes().rsplit(b"TDSm", 1)))
    with pytest.raises(InputError, match="damaged at byte"):
        open_recording(path)


def test_an_unfinished_tdms_file_keeps_its_time_channel(tmp_path):
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        writer.write_segment([ChannelObject("g", "at", T.values), ChannelObject("g", "p", V)])
    path.write_bytes(path.read_bytes()[:-80])
    same(open_recording(path)["time"], T[:-10])


def test_an_unfinished_tdms_segment_with_text_is_left_for_later(tmp_path):
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for rows in (slice(50), slice(50, 100)):
            at = ChannelObject("g", "at", list(T[rows].strftime("%F %X.%f")))
            writer.write_segment([at, ChannelObject("g", "p", V[rows])])
    path.write_bytes(path.read_bytes()[:-80])
    same(open_recording(path)["time"], T[:50])


def test_tdms_runs_each_have_their_own_start_and_step(tmp_path):
    late = stamps(500, "20ms", START + pd.Timedelta("1h"))
    jittered = T[1000] - pd.Timedelta("30ms")
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for start, step, values in [
            (T[0], 0.01, V[:500]),
            (T[0], 0.01, V[500:1000]),
            (jittered, 0.01, V[1000:2000]),
            (late[0], 0.02, V[2000:]),
        ]:
            timing = {"wf_start_time": start.to_datetime64(), "wf_increment": step}
            writer.write_segment([ChannelObject("rig", name, values, timing) for name in "pq"])
    recording = open_recording(path)
    same(recording["time"], T[:2000].append(late))
    same(recording["q"], V)


@pytest.mark.parametrize(
    "texts", [{"Stamp": "%d.%m.%Y %X,%f"}, {"Date": "%m/%d/%Y", "Time": "%I:%M:%S.%f %p"}]
)
def test_tdms_stamps_as_text(tmp_path, texts):
    channels = {name: list(T.strftime(each)) for name, each in texts.items()}
    channels |= {"Operator": ["day shift"] * 2500, "p": V}
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        writer.write_segment([ChannelObject("g", *each) for each in channels.items()])
    recording = open_recording(path, timezone="Etc/GMT-1")
    same(recording["time"], T - pd.Timedelta("1h"))
    assert list(recording.data_vars) == ["p"]
    assert "not measurements: 'Operator'" in notes(recording)


@pytest.mark.parametrize(
    "names",
    [
        {"val_0": 0, "text_0": "park", "val_1": 1, "text_1": "drive"},
        {"lower_0": 0, "upper_0": 1, "text_0": "low", "lower_1": 2, "upper_1": 9, "text_1": "high"},
    ],
)
def test_mdf_numbers_with_names_stay_numbers(tmp_path, names):
    gears = (V // 200).astype("u1")
    gear = Signal(gears, np.arange(2500) / 100, name="gear", conversion=names | {"default": b""})
    write_mdf(tmp_path / "log.mf4", [gear])
    same(open_recording(tmp_path / "log.mf4")["gear"], gears)


def write_sheets(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Report", 17])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return open_recording(path)


@pytest.mark.parametrize("header", [[], [["time", "p"]], [["continued"], [], ["time", "p"]]])
def test_a_table_goes_on_in_further_sheets(tmp_path, header):
    times = stamps(90)
    rows = list(zip(times, V[:90], strict=True))
    sheets = {"a": [["time", "p"], *rows[:20]], "b": header + rows[20:60], "c": header + rows[60:]}
    recording = write_sheets(tmp_path / "log.xlsx", **sheets)
    same(recording["p"], V[:90])
    same(recording["time"], times)


def test_sheets_of_the_same_time_are_not_spliced(tmp_path):
    def rows(values):
        return [["time", "p"], *zip(stamps(len(values)), values, strict=True)]

    recording = write_sheets(tmp_path / "log.xlsx", raw=rows(V[:30]), smooth=rows(-V[:20]))
    same(recording["p"], V[:30])
    assert "'smooth', give sheet" in notes(recording)


@pytest.mark.parametrize("asked", [{}, {"time": "Time"}, {"time": "g.Time"}])
def test_tdms_elapsed_time_beside_other_durations(tmp_path, asked):
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        writer.write_segment(
            [
                ChannelObject("g", "Cycle time", V[::-1]),
                ChannelObject("g", "Time", np.arange(2500, dtype="i4"), {"unit_string": "ms"}),
                ChannelObject("g", "p", V),
            ]
        )
    recording = open_recording(path, **asked)
    assert list(recording.data_vars) == ["Cycle time", "p"]
    same(recording["time"], np.arange(2500))
    assert recording["time"].attrs["units"] == "ms"
    with pytest.raises(InputError, match="time is 'Zeit', but the channels are 'Cycle time'"):
        open_recording(path, time="Zeit")
