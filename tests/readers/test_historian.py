"""Long tables, quality codes, and channels with times of their own."""

import numpy as np
import pytest

from cnflow import InputError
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
    text = table("a,b,c,d", [7] * 20 + [8] * 20, [*T, *T], [*V, *-V], range(40))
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
