"""Long tables, quality codes, and channels with times of their own."""

import numpy as np
import pytest

from cnflow import InputError
from tests.readers import exports
from tests.readers.helpers import notes, same, stamps, table, units

T = stamps(20)
V = np.arange(20) + 0.5


def long_rows(by_tag):
    rows = [("TI-1", T[i], V[i]) for i in range(20)]
    rows += [("PI-2", T[i], -V[i]) for i in range(0, 20, 2)]
    return list(zip(*(rows if by_tag else sorted(rows, key=lambda row: row[1])), strict=True))


@pytest.mark.parametrize(
    ("header", "by_tag"),
    [
        ("TagName,DateTime,Value", False),
        ("TagName,DateTime,Value", True),
        ("_field,_time,_value", True),
        ("Quelle,Zeit,Ergebnis", False),
        ("Quelle,Zeit,Ergebnis", True),
    ],
)
def test_each_tag_keeps_its_own_times(read, header, by_tag):
    recording = read(table(header, *long_rows(by_tag)))
    same(recording["TI-1"], V)
    same(recording["PI-2"], -V[::2])
    same(recording[recording["PI-2"].dims[0]], T[::2])


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad - Comm Failure"),
        ("Quality", "Good: Non-specific", "Uncertain"),
        ("Quality", 192, 0),
        ("Quality", 100, 0),
        ("StatusCode", "0x00000000", "0x80050000"),
        ("Validity", 1, 0),
        ("Status", 0, 248),
        ("Questionable", "False", "True"),
    ],
)
def test_bad_quality_is_missing(read, name, good, bad):
    codes = [bad if i in (3, 4) else good for i in range(20)]
    text = table(f"tag,time,value,{name},unit", ["p"] * 20, T, V, codes, ["bar"] * 20)
    recording = read(text)
    assert units(recording) == {"p": "bar"}
    same(np.flatnonzero(np.isnan(recording["p"].values)), [3, 4])
    assert ": 2 missing" in notes(recording)
    assert np.isnan(read(text, good_quality=[bad])["p"]).sum() == 18
    same(read(text, quality="none")["p"], V)


def test_tags_with_equal_times_share_an_axis_and_text_tags_are_named(read, small_pieces):
    times = stamps(400)
    values = [each for i in range(400) for each in (i, -i, "Auto")]
    recording = read(table("tag,time,value", ["a", "b", "mode"] * 400, times.repeat(3), values))
    assert dict(recording.sizes) == {"time": 400}
    same(recording["b"], -np.arange(400))
    assert "not measurements: 'mode'" in notes(recording)


def test_several_values_per_tag(read):
    recording = read(table("time,machine,rpm,amps", T[:10].repeat(2), ["m1", "m2"] * 10, V, -V))
    assert list(recording.data_vars) == ["m1.rpm", "m1.amps", "m2.rpm", "m2.amps"]
    same(recording["m2.amps"], -V[1::2])


def test_a_column_of_states_does_not_make_a_table_long(read):
    recording = read(table("time,Step name,value", T, ["Rest"] * 10 + ["Charge"] * 10, V))
    same(recording["value"], V)


def test_overrides(read):
    text = table("b,c,d,a", [*T, *T], [*V, *-V], range(40), [7] * 20 + [8] * 20)
    with pytest.raises(InputError, match="--tag"):
        read(text)
    same(read(text, tag="a", value="c")["8"], -V)
    assert list(read(table("name,time,value", ["x"] * 20, T, V), tag="none").data_vars) == ["value"]


def test_quality_beside_each_channel_of_a_wide_table(read):
    codes = ["Good"] * 19 + ["Bad"]
    recording = read(table("time,a,a Quality,b,b Quality", T, V, codes, V, codes[::-1]))
    same(recording["a"], [*V[:-1], np.nan])
    same(recording["b"], [np.nan, *V[1:]])


def test_a_time_column_for_each_channel(read):
    blank = [""] * 10
    recording = read(table("a Time,a,b Time,b", T, V, [*T[::2], *blank], [*-V[:10], *blank]))
    same(recording["a"], V)
    same(recording["b"], -V[:10])
    same(recording["time_2"], T[::2])


def test_detect_handles_channels_of_different_rates(read):
    times, rows = stamps(600), np.arange(600)
    steps = 5.0 * (rows >= 300) + np.random.default_rng(0).normal(0, 0.1, 600)
    tags = ["fast"] * 600 + ["slow"] * 200
    text = table("tag,time,value", tags, [*times, *times[::3]], [*steps, *steps[::3]])
    knots = read(text).cn.detect()
    same(knots["channel_name"], ["fast", "slow"])
    same(knots["sample"], [300, 100])


def series_of(recording):
    return {name: each.values.tolist() for name, each in recording.data_vars.items()}


@pytest.mark.parametrize("keys", ["machine,tag", "Halle,Größe", "asset_id,sensor"])
@pytest.mark.parametrize("order", ["time", "keys", "tag first", "newest first"])
@pytest.mark.parametrize("count", [20, 300])
def test_two_keys(read, small_pieces, keys, order, count):
    places = ["7", "8"] if "id" in keys else ["north", "south"]
    names = [(place, tag) for place in places for tag in ("oil", "air")]
    times = stamps(count)
    rows = [(t, *name, 1000 * k + i) for k, name in enumerate(names) for i, t in enumerate(times)]
    if order != "keys":
        rows.sort(key=lambda row: row[2] if order == "tag first" else row[0])
    rows = rows[::-1] if order == "newest first" else rows
    recording = read(table(f"time,{keys},value", *zip(*rows, strict=True)))
    assert series_of(recording) == {
        ".".join(name): list(range(1000 * k, 1000 * k + count)) for k, name in enumerate(names)
    }
    same(recording["time"], times)


def test_machines_with_clocks_of_their_own(read):
    recording = read(table("time,line,tag,value", T, ["L1", "L2"] * 10, ["p"] * 20, V))
    assert series_of(recording) == {"L1.p": list(V[::2]), "L2.p": list(V[1::2])}


def test_a_machine_that_joins_late(read, small_pieces):
    times = stamps(900).append(stamps(920)[900:].repeat(2))
    text = table(
        "time,machine,rpm,amps", times, ["m1"] * 900 + ["m1", "m2"] * 20, *[range(940)] * 2
    )
    same(read(text)["m2.amps"], range(901, 940, 2))


def test_three_keys_and_naming_them(read):
    keys = [(a, b, c) for a in "xy" for b in "pq" for c in "uv"] * 10
    text = table("time,site,unit,tag,value", T[:10].repeat(8), *zip(*keys, strict=True), range(80))
    same(read(text)["y.p.v"], range(5, 80, 8))
    same(read(text, tag="tag+site+unit")["v.y.p"], range(5, 80, 8))


def test_columns_that_only_describe_a_tag_are_neither_keys_nor_channels(read):
    columns = ["Hall"] * 20, ["a", "b"] * 10, ["Inlet", "Outlet"] * 10, [5, 9] * 10, range(20)
    recording = read(table("time,site,tag,text,limit,row_id,value", T[:10].repeat(2), *columns, V))
    assert list(recording.data_vars) == ["a", "b"]


def test_further_columns_of_values(read):
    setpoints = [7, ""] * 10
    text = table(
        "time,tag,value,SP,Output [%]", T[:10].repeat(2), ["a", "b"] * 10, V, setpoints, -V
    )
    recording = read(text)
    assert units(recording) == {"a": "", "a.SP": "", "a.Output": "%", "b": "", "b.Output": "%"}
    same(recording["b.Output"], -V[1::2])
    assert list(read(text, value="value").data_vars) == ["a", "b"]


@pytest.mark.parametrize("names", ["long_v,dbl_v,bool_v", "value_int,value_double,value_bool"])
def test_values_split_by_type(read, names):
    columns = [3, "", ""] * 10, ["", 1.5, ""] * 10, ["", "", "true"] * 10
    recording = read(table(f"ts,key,{names}", T[:10].repeat(3), list("abc") * 10, *columns))
    assert series_of(recording) == {"a": [3] * 10, "b": [1.5] * 10, "c": [1] * 10}


def test_states_as_words(read):
    values = [1.5, "CLOSED", "Running", "Off", "unknown", "Stopped", 2.5, "Open", "Running"]
    recording = read(table("time,tag,value", T[:3].repeat(3), ["p", "door", "fan"] * 3, values))
    same(recording["p"], [1.5, np.nan, 2.5])
    same(recording["door"], [0, np.nan, 1])
    same(recording["fan"], [1, 0, 1])


@pytest.mark.parametrize(
    "states", [["Run", "Fault"], ["OK", "Warning", "Error"], [1, 2, 3], [0, 1]]
)
def test_a_status_that_is_no_quality(read, states):
    column = np.resize(np.repeat(states, 2), 20)
    recording = read(table("time,tag,value,status", T[:10].repeat(2), ["a", "b"] * 10, V, column))
    same(recording["a"], V[::2])


def test_a_status_that_would_take_most_samples_is_an_error(read, small_pieces):
    text = table(
        "tag,time,value,status", ["p"] * 900, stamps(900), range(900), [0] * 300 + [2] * 600
    )
    with pytest.raises(InputError, match=r"600 of 900 rows missing.*--quality none"):
        read(text)
    same(read(text, quality="none")["p"], range(900))


def test_units_in_the_rows(read):
    tags, times = ["P", "T"] * 3, T[:3].repeat(2)
    cells = [(900, "W"), (20, "degC"), (1.5, "kW"), (21, "°C"), (2, "MW"), (22, "°C")]
    for text in (
        table("time,tag,value,unit", times, tags, *zip(*cells, strict=True)),
        table("time,tag,value", times, tags, [f"{value} {unit}" for value, unit in cells]),
    ):
        recording = read(text)
        assert series_of(recording) == {"P": [900, 1500, 2e6], "T": [20, 21, 22]}
        assert units(recording) == {"P": "W", "T": "degC"}
        with pytest.raises(InputError, match=r"'P' changes its units from 'W' to 'hp'.*--units"):
            read(text.replace("MW", "hp"))


def test_tags_that_look_alike_are_one(read):
    spellings = ["Fan 1", "Fan\u00a01", "Fan\u202f1", "Fan \u200b1"] * 5
    assert series_of(read(table("time,tag,value", T, spellings, V))) == {"Fan 1": list(V)}


def test_annotated_csv_whose_tables_have_different_columns(read):
    a, b = exports.A, exports.B
    tables = [("flow", {"pump": "p1"}, a), ("flow", {"pump": "p2"}, b), ("rain", {}, a + b)]
    recording = read(exports.annotated(*tables))
    assert series_of(recording) == {"p1.flow": list(a), "p2.flow": list(b), "rain": list(a + b)}
    same(recording["time"], exports.T)


def test_line_protocol(read):
    recording = read(exports.LINE_PROTOCOL, timezone="Asia/Tokyo")
    assert series_of(recording) == {
        "air.B 2.f1.flow": list(exports.A),
        "air.B 2.f1.count": list(range(60)),
        "air.B 2.f1.ok": [1, 0] * 30,
        "air.B 2.f2.flow": list(exports.B),
    }
    same(recording["time"], exports.T)
    assert read(exports.LINE_PROTOCOL[:-1]).equals(recording)
    same(read(exports.LINE_PROTOCOL[:-4])["air.B 2.f2.flow"], exports.B[:-1])
    with pytest.raises(InputError, match="'air flow=1' is no line"):
        read(exports.LINE_PROTOCOL + "air flow=1\n")
