"""Layouts, spellings of numbers, and damage in delimited text."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest

from cnflow import InputError
from tests.readers.helpers import notes, same, stamps, table, units

NAN = np.nan
T = stamps(30)
A = (20 + np.arange(30) * 0.25).tolist()
B = (5 - np.arange(30) * 1.5).tolist()
CLEAN = table("time,a,b", T, A, B)
BODY = table("", T, A, B)

LAYOUTS = {
    "title block": f"Pump test\nOperator,Ann,\nRate,1.0,Hz\nStart time,{T[0]},\n\n{CLEAN}",
    "numbers in the title": f"1000,3,2\n{CLEAN}",
    "other table above": f"when,gain,offset\n{T[0]},1,0\n{T[1]},2,0\n\n{CLEAN}",
    "commented header": f"# made by a logger\n# {CLEAN}",
    "rule and marker": f"time,a,b\n----,----,----\n[Data]\n{BODY}",
    "description row": f"time,a,b\n,Inlet temperature,Outlet pressure\n{BODY}",
    "scale rows": f"time,a,b\nGain,1.0,2.0\nOffset,0,0\n{BODY}",
    "groups above": f",Pump,\n{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "blank columns": CLEAN.replace(",", ",,").replace("\n", ",,,\n"),
    "indented": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "trailing separator in rows only": "time,a,b\n" + BODY.replace("\n", ",\n"),
    "trailing separator in header only": f"time,a,b,\n{BODY}",
    "footer": f"{CLEAN}\nAverage,23.6,-16.7\n30 rows exported\n",
    "repeated header": table("time,a,b", T[:8], A[:8], B[:8])
    + table("time,a,b", T[8:], A[8:], B[8:]),
    "segment title": table("time,a,b", T[:2], A[:2], B[:2]) + table("Phase 2", T[2:], A[2:], B[2:]),
    "line cut in its time": f"{CLEAN}2024-03-15 10:0",
    "line cut after a cell": f"{CLEAN}2024-03-15 10:00:30,27",
    "line cut in its last number": f"{CLEAN}2024-03-15 10:00:30,27.5,-4",
    "no last line end": CLEAN.rstrip(),
    "zero padding": CLEAN + "\0" * 500,
    "pandas index": table(",time,a,b", range(30), T, A, B),
    "R row names": table('"time","a","b"', [f'"{i}"' for i in range(1, 31)], T, A, B),
    "time last": table("a,b,time", A, B, T),
    "spaces": table("time   a   b", T, A, B, delimiter="   "),
    "pipes": CLEAN.replace(",", " | "),
    "separator hint": "sep=^\n" + CLEAN.replace(",", "^"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "remark over lines": table("time,a,b,remark", T, A, B, ["ok", '"first,\nsecond"'] * 15),
    "stray quotes": table("time,a,b,remark", T, A, B, ["ok", '"6 inch'] * 15),
    "remarks on some rows": "time,a,b,remark\n" + BODY.replace("-1.0\n", "-1.0,valve opened\n"),
    "tags and descriptions": f"Tag,a,b\nDescription,Inlet side,Outlet side\n{BODY}",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    recording = read(LAYOUTS[name])
    assert list(recording.data_vars) == ["a", "b"]
    same(recording["time"], T)
    same(recording["a"], A)
    same(recording["b"], B)


@pytest.mark.parametrize(
    "ending",
    ["", "Mean,23.6,1\n", ",\n,\n", "end of data\n"],
    ids=["none", "mean", "blank", "text"],
)
def test_tables_with_no_time(read, ending):
    recording = read(table("level,a", [1.5] * 30, A) + ending)
    assert "time" not in recording.coords
    same(recording["a"], A)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("time,Temp [°C],Flow (l/min)", {"Temp": "°C", "Flow": "l/min"}),
        ("time,Ewe/V,dQ/dV", {"Ewe": "V", "dQ/dV": ""}),
        ("time,T(1),Accel[0]", {"T(1)": "", "Accel[0]": ""}),
        ("time,Temp (inlet),Temp (outlet)", {"Temp (inlet)": "", "Temp (outlet)": ""}),
        ("time,Temp (°C),Temp (K)", {"Temp (°C)": "°C", "Temp (K)": "K"}),
        ("time,a,a", {"a": "", "a_2": ""}),
        ("time,a,b\n,degC,bar", {"a": "degC", "b": "bar"}),
        ("time,a,b\n,,[mm/rev]", {"a": "", "b": "mm/rev"}),
        ("time,a,b\nyyyy-mm-dd,mils,Brix", {"a": "mils", "b": "Brix"}),
        ("time,V,A\n,V,A", {"V": "V", "A": "A"}),
        ("Rig 4,north,hall\ntime,V,A", {"V": "", "A": ""}),
        (",Pump,Fan\ntime,Speed,Speed\n,rpm,rpm", {"Pump Speed": "rpm", "Fan Speed": "rpm"}),
        ('time,"Temp\n[°C]","Flow\n[l/s]"', {"Temp": "°C", "Flow": "l/s"}),
        ("Date&Time,CH1,CH2\nTime,degC,V", {"CH1": "degC", "CH2": "V"}),
        ('time,"Temp, °F (S/N 12)",RH / %', {"Temp (S/N 12)": "°F", "RH": "%"}),
        ("Rate,1000,Hz\ntime,a,b", {"a": "", "b": ""}),
        ("Unit,K,bar\ntime,a,b", {"a": "K", "b": "bar"}),
        ("time,101,102", {"101": "", "102": ""}),
        ("", {"column_2": "", "column_3": ""}),
    ],
)
def test_names_and_units(read, header, expected):
    recording = read(table(header, T, A, B))
    assert units(recording) == expected
    assert recording.sizes["time"] == len(T)


def test_names_listed_in_the_title_and_another_table_below(read):
    head = "Size\t10.1\tmg\nSig1\tTime (min)\nSig2\tOven (°C)\nSig3\tMass (mg)\nStartOfData"
    peaks = "\nPeak\tHeight\tArea\n1\t2.5\t3\n2\t2.5\t3\n"
    recording = read(table(head, range(30), A, B, delimiter="\t") + peaks)
    assert units(recording) == {"Oven": "°C", "Mass": "mg"}
    same(recording["Mass"], B)
    assert "skipped a further table, headed 'Peak'" in notes(recording)


def test_fixed_width_headings_go_to_the_column_below(read):
    lines = [("Index", "t", "Oven temp", "Mass"), ("", "[s]", "[°C]", "[mg]")]
    lines += [(i, 2 * i, A[i], B[i]) for i in range(30)]
    recording = read("Curve:\n" + "".join("".join(f"{c:>14}" for c in row) + "\n" for row in lines))
    assert units(recording) == {"Index": "", "Oven temp": "°C", "Mass": "mg"}
    assert recording["time"].attrs["units"] == "s"
    same(recording["time"], 2 * np.arange(30))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "12,25", "1.000"], [1234.5, 12.25, 1000]),
        (["1,234.5", "12.25", "1,000"], [1234.5, 12.25, 1000]),
        (["1 234,5", "1\u00a0000", "-3,5E-1"], [1234.5, 1000, -0.35]),
        (["1'234.5", "+2", "1.5D+02"], [1234.5, 2, 150]),
        (["22,990", "23,002", "22,995"], [22.99, 23.002, 22.995]),
        (["−1.5", "(2.5)", "3.5-"], [-1.5, -2.5, -3.5]),
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["On", "Off", "ON"], [1, 0, 1]),
        (["1.5", "Off", "2"], [1.5, NAN, 2]),
        (["1.5", "9.9E+37", "-1e38"], [1.5, NAN, NAN]),
        (["Bad", "I/O Timeout", "#N/A"], [NAN, NAN, NAN]),
        (["-", "1.5", "inf"], [NAN, 1.5, NAN]),
        (["21.5 °C", "22 °C", "---"], [21.5, 22, NAN]),
    ],
)
def test_spellings_of_numbers(read, cells, values):
    same(read(table("time;a;b", T[:3], cells, [1, 2, 3], delimiter=";"))["a"], values)


def test_missing_cells_are_counted_and_text_columns_named(read):
    recording = read(table("time,a,state", T, ["Bad", "Calibrating", *A[2:]], ["Run"] * 30))
    assert list(recording.data_vars) == ["a"]
    assert "2 cells with no number ('Bad', 'Calibrating')" in notes(recording)
    assert "not measurements: 'state'" in notes(recording)


def test_a_possible_sentinel_is_kept_until_it_is_named(read):
    text = table("time,a", T[:3], [1, -9999, 3])
    assert "--missing -9999" in notes(read(text))
    same(read(text)["a"], [1, -9999, 3])
    same(read(text, missing=-9999)["a"], [1, NAN, 3])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrules_the_option(read, encoding):
    content = table("time,Größe [°C]", T, A).encode(encoding)
    assert units(read(content)) == units(read(content, encoding="cp1250")) == {"Größe": "°C"}


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Größe"),
        ("cp1251", "Ток"),
        ("gbk", "温度"),
        ("utf-16-be", "a"),
        ("utf-16-le", "a"),
    ],
)
def test_other_encodings_are_asked_for(read, encoding, name):
    content = table(f"time,{name} [°C]", T, A).encode(encoding)
    with pytest.raises(InputError, match=r"the line '.*t.*m.*e.* is not utf-8.*encoding = \""):
        read(content)
    assert units(read(content, encoding=encoding)) == {name: "°C"}


def test_a_late_byte_that_does_not_decode_is_shown(read, small_pieces):
    text = table("time,a,remark", stamps(900), range(900), ["ok"] * 899 + ["Tür auf"])
    with pytest.raises(InputError, match=r"899,T.r auf' is not utf-8"):
        read(text.encode("cp1252"))
    same(read(text.replace("ok", "öö"))["a"], range(900))  # letters that blocks cut in two


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("log.csv", data)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_text(read, pack):
    packed = pack(CLEAN.encode())
    same(read(packed, "export.bin")["b"], B)
    with pytest.raises(InputError, match="damaged or unfinished"):
        read(packed[:-30], "export.bin")


def test_toa5(read):
    header = '"TOA5","mast","CR6"\n"TIMESTAMP","RECORD","T(1)"\n"TS","RN","Deg C"\n"","","Avg"'
    recording = read(table(header, [f'"{t}"' for t in T[:3]], range(3), [1.5, '"NAN"', '"INF"']))
    assert units(recording) == {"RECORD": "", "T(1)": "Deg C"}
    same(recording["T(1)"], [1.5, NAN, NAN])


def test_lines_run_together_are_skipped_and_short_ones_padded(read):
    lines = CLEAN.splitlines()
    lines[10:12] = [lines[10] + lines[11]]
    lines[20] = lines[20].rpartition(",")[0]
    recording = read("\n".join(lines) + "\n")
    same(recording["time"], T.delete([9, 10]))
    assert np.isnan(recording["b"]).sum() == 1
    assert "too many numbers" in notes(recording)


def test_what_changes_late_in_a_large_file(read, small_pieces):
    times = stamps(1500)
    late = [""] * 1200 + ["1,5"] * 299 + ["Bad"]
    words = ["Warming up"] * 1000 + list(range(500))
    recording = read(table("time;late;words", times, late, words, delimiter=";"))
    same(recording["time"], times)
    same(recording["late"], [NAN] * 1200 + [1.5] * 299 + [NAN])
    same(recording["words"][1000:], range(500))


def test_overrides(read):
    text = table("x~p~q\ny~r~s\nmm~kN~kN\n0~0~0", range(30), A, B, delimiter="~")
    options = {"delimiter": "~", "header_row": 1, "units_row": 3, "data_row": 5, "time": "x"}
    recording = read(text, units={"q": "N"}, **options)
    assert units(recording) == {"p": "kN", "q": "N"}
    assert recording["time"].attrs["units"] == "mm"
    same(recording["p"], A)


REFUSED = {
    "may mark decimals or thousands.*--decimal": table(
        "time\ta", T[:2], ["1,250", "1,300"], delimiter="\t"
    ),
    "holds '2,5'.*--decimal": table("time;a", T, [*A[:-1], "2,5"], delimiter=";"),
    "one number or two": "12,5\n13,25\n14,5\n",
    "3 names.*5 values": table("time,a,b", T, A, B).replace(".", ","),
    "second header has 'b'": CLEAN + table("time,b,a", T + T.freq * 30, B, A),
    "no rows of numbers": "time,a,b\n",
    "empty": "",
    "JSON": '{"series": [1, 2, 3]}',
    "neither text nor": np.random.default_rng(0).bytes(5000),
    "line is longer than 4 MB": "1," * 2**22,
    "over 20,000 columns": ("1," * 20_001 + "1\n") * 3,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"export.csv: .*{cause}"):
        read(REFUSED[cause])


def test_a_file_that_unpacks_without_end_is_refused(read, monkeypatch):
    monkeypatch.setattr("cnflow.readers.limits.ALWAYS_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to over 500 times"):
        read(gzip.compress(b"0\n" * 2**22))


@pytest.mark.parametrize(
    ("header", "cells", "values", "unit"),
    [
        ("a", ["1.5 kW", "900\u00a0W", "2 MW"], [1500, 900, 2e6], "W"),
        ("a", ["500 mbar", "1.5 bar", "2bar"], [0.5, 1.5, 2], "bar"),
        ("a [kV]", ["500 V", "750 V", "1.5 kV"], [0.5, 0.75, 1.5], "kV"),
        ("a", ["500 ms", "1.5 s", "2 min"], [0.5, 1.5, 120], "s"),
        ("a", ["512 B", "1 KiB", "1 MiB"], [512, 1024, 2**20], "B"),
        ("a", ["950", "1.25 K", "2 Mil"], [950, 1250, 2e6], ""),
        ("a", ["1.5 kWp", "2 kWp", "2.5 kWp"], [1.5, 2, 2.5], "kWp"),
        ("a", ["290 K", "291 K", "292 K"], [290, 291, 292], "K"),
    ],
)
def test_units_whose_prefix_changes(read, header, cells, values, unit):
    recording = read(table(f"time,{header}", T[:3], cells))
    same(recording["a"], values)
    assert units(recording) == {"a": unit}


def test_a_prefix_that_changes_late(read, small_pieces):
    recording = read(table("time,a", stamps(900), ["2 kW"] * 899 + ["500 W"]))
    same(recording["a"][-2:], [2, 0.5])


WRITTEN = {
    "decimals that vary": [75.25, 75, 75.5, 74.875, 75.125],
    "whole numbers that vary": [998, 1003, 995, 1001, 1002],
    "exponents": ["1.5e-05", "2e-05", "1.25e-05", "1.5e-05", "1.75e-05"],
    "negative": [-12.5, -12, -12.25, -12.75, -12.5],
}


@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.parametrize("name", WRITTEN)
def test_a_half_written_last_number_is_never_a_false_step(read, name, count):
    cells = (WRITTEN[name] * 6)[-count:]
    values, text = np.array(cells, float), table("time,a", T[:count], cells).rstrip()
    same(read(text)["a"], values)
    for lacking in range(1, len(str(cells[-1]))):
        found = read(text[:-lacking])["a"].values
        same(found[: count - 1], values[:-1])
        assert np.abs(found[count - 1 :] - values[-1]).sum() <= np.ptp(values), text[-12:-lacking]


def test_a_half_written_number_is_judged_by_its_own_tag(read):
    text = table(
        "time,tag,value", T[:15].repeat(2), ["a", "b"] * 15, [7, 752, 8, 748.5, 6, 750] * 5
    )
    assert read(text[:-3])["b"].size == 14


@pytest.mark.parametrize("last", [0, 20, 3.5, 750.25])
def test_a_finished_file_may_end_in_a_step_and_no_line_end(read, last):
    values = [75.25, 75, 75.5] * 9 + [last]
    same(read(table("time,a", T[:28], values).rstrip())["a"], values)


@pytest.mark.parametrize("end", ["   \n30 1.5", "30 1.5\n   "])
def test_blanks_among_the_last_lines_are_passed_over(read, end):
    rows = "".join(f"{i} {i % 7}.5\n" for i in range(30))
    assert read(f"time p\n{rows}{end}").sizes["time"] == 31
