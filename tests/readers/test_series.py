"""Series that must not be merged, and samples that must not be taken for good."""

import json
import pickle
import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cnflow import InputError, open_recording
from tests.readers import exports
from tests.readers.exports import STEPS, A, B, T
from tests.readers.helpers import notes, same, stamps, table

ISO = T.strftime("%Y-%m-%dT%XZ")
BOTH = np.ravel([A, B], "F")
NAN = np.nan


@pytest.mark.parametrize("delimiter", "|,;\t")
@pytest.mark.parametrize("header", ["", "when,what,reads"])
def test_items_that_take_turns_at_times_of_their_own(read, header, delimiter):
    columns = stamps(120), ["feed", "load"] * 60, BOTH
    recording = read(table(header.replace(",", delimiter), *columns, delimiter=delimiter))
    same(recording["feed"], A)
    same(recording["load"], B)


@pytest.mark.parametrize("delimiter", "|,")
def test_pairs_in_a_line(read, delimiter):
    lines = [
        f"{t}|feed|{a}" + f"|load|{b}" * (i % 2)
        for i, t, a, b in zip(STEPS, ISO, A, B, strict=True)
    ]
    lines[3:3] = [f"{ISO[2]}|oil|FAULT|17|2|HIGH|too hot", f"{ISO[2]}|mode|AUTO|load|UNAVAILABLE"]
    recording = read(("* uuid: mill\n" + "\n".join(lines) + "\n").replace("|", delimiter))
    assert list(recording.data_vars) == ["feed", "load"]
    same(recording["feed"], A)
    same(recording["load"], [B[1], NAN, *B[3::2]])
    assert "skipped 1 line of commands" in notes(recording)


@pytest.mark.parametrize("name", ["WeaID", "Windrad"])
@pytest.mark.parametrize("count", [48, 600])
def test_numbered_machines_with_a_day_and_a_time(read, small_pieces, name, count):
    hours = np.tile(np.arange(count), 2)
    clock = [f"{each % 24}:00" for each in hours]
    power = np.arange(2 * count) + 0.5
    recording = read(
        table(f"{name},Day,Clock,P", np.repeat([4, 7], count), hours // 24, clock, power)
    )
    same(recording["4"], power[:count])
    same(recording["7"], power[count:])
    same(recording["time"], 3600 * hours[:count])


def test_a_frame_with_one_machine_after_another():
    rows = (pd.DataFrame({"plant": m, "time": T, "p": v}) for m, v in (("a", A), ("b", B)))
    same(open_recording(pd.concat(rows))["b"], B)


def test_a_second_stamp_that_is_partly_empty(read, tmp_path):
    seen = T.where(STEPS % 4 == 3)
    recording = read(table("Time,a,Seen,b", T, A, seen.strftime("%F %X").fillna(""), B))
    same(recording["b"], B)
    frames = (
        pd.DataFrame({"unit": name, "at": T, "p": v, "q": -v, "seen": seen})
        for name, v in (("a", A), ("b", B))
    )
    pd.concat(frames).to_parquet(tmp_path / "a.parquet", index=False)
    recording = open_recording(tmp_path / "a.parquet")
    same(recording["b.q"], -B)
    same(recording["time"], T)


@pytest.mark.parametrize("ids", [("TI1", "PI2"), (1, 2)])
def test_an_id_in_sql_names_sensors_unless_it_counts_rows(tmp_path, ids):
    with closing(sqlite3.connect(path := tmp_path / "log.db")) as database, database:
        database.execute("CREATE TABLE log (id, time, value)")
        rows = zip(ids * 60, stamps(120).astype(str), BOTH, strict=True)
        database.executemany("INSERT INTO log VALUES (?, ?, ?)", rows)
    same(open_recording(f"sqlite:///{path}", table="log")[str(ids[1])], B)
    counted = open_recording(f"sqlite:///{path}", query="SELECT rowid AS id, time, value FROM log")
    assert list(counted.data_vars) == ["value"]


def saved_frame(path, index, kind, text=None, name="N."):
    with h5py.File(path, "w") as file:
        group = file.create_group("df")
        group.attrs["pandas_type"] = "frame"
        group.update(block0_items=[b"p"], block0_values=A[:, None])
        if kind == "multi":
            group.update(axis1_level0=np.array([b"a", b"b"]), axis1_label0=STEPS % 2)
            group.update(axis1_level1=T.asi8, axis1_label1=STEPS // 2)
            group["axis1_level1"].attrs["kind"] = "datetime64[ns]"
        else:
            group.create_dataset("axis1", data=index).attrs.update(kind=kind, name=name)
        if text:
            group["block1_items"] = [text.encode()]
            block = group.create_dataset("block1_values", (1,), h5py.vlen_dtype("u1"))
            block[0] = np.frombuffer(pickle.dumps(["x"] * 60), "u1")
    return path


@pytest.mark.parametrize(
    ("index", "kind", "times"),
    [
        (STEPS * 500, "timedelta64[ms]", STEPS / 2),
        (T.asi8 // 10**9, "integer", T),
        (T.strftime("%F %X").to_numpy("S"), "string", T),
        (STEPS**2, "integer", STEPS),
    ],
)
def test_the_index_of_a_frame_in_hdf5(tmp_path, index, kind, times):
    recording = open_recording(saved_frame(tmp_path / "a.h5", index, kind))
    same(recording["p"], A)
    same(recording["time"], times)


def test_keys_of_a_frame_in_hdf5(tmp_path):
    path = tmp_path / "a.h5"
    same(open_recording(saved_frame(path, None, "multi"))["b"], A[1::2])
    assert "'remark'" in notes(open_recording(saved_frame(path, T.asi8, "datetime64", "remark")))
    for times, name in ((T.asi8, "sensor"), (T.asi8[:30].repeat(2), "where")):
        with pytest.raises(InputError, match=f"pickled the text of '{name}'.*Parquet"):
            open_recording(saved_frame(path, times, "datetime64", name))


def test_the_order_of_influx_tags_means_nothing(read):
    series = ["m,hall=a,fan=b", "m,fan=a,hall=b", "m,fan=b,hall=a", "m,hall=b,fan=a"] * 30
    points = zip(series, BOTH, T.asi8.repeat(2), strict=True)
    recording = read("".join(f"{name} p={value} {time}\n" for name, value, time in points))
    same(recording["m.a.b.p"], A)
    same(recording["m.fan=a.hall=b.p"], B)


def test_a_failed_influx_query(read):
    failure = "#datatype,string,string\n,error,reference\n,out of memory,7\n"
    for text in (failure, exports.annotated(("flow", {}, A)) + failure):
        with pytest.raises(InputError, match="query failed with 'out of memory"):
            read(text)


DYING = (STEPS < 20).astype(int)


@pytest.mark.parametrize(
    "text",
    [
        table("time,tag,value,Quality", T, ["p"] * 60, A, DYING),
        table("time,p,p Quality,b", T, A, DYING, B),
        table("time,p,b,p_QC", T, A, B, DYING),
        table("time,p,Quality", T, A, DYING),
    ],
)
def test_which_of_0_and_1_is_good_is_asked(read, text):
    with pytest.raises(InputError, match=r"holds '0', '1'.*--good-quality.*--quality none"):
        read(text)
    recording = read(text, good_quality=1)
    same(recording["p"], np.where(DYING, A, NAN))
    assert not np.isnan(recording.get("b", 0)).any()


def test_a_quality_that_turns_late_is_asked_too(read, small_pieces):
    with pytest.raises(InputError, match="nothing says which is good"):
        read(table("time,p,p Quality", stamps(900), range(900), [1] * 800 + [0] * 100))


def test_a_name_may_say_which_is_good_or_be_a_channel(read):
    recording = read(table("time,p,p_valid,Q2,Air Quality", T, A, DYING, DYING, DYING))
    assert list(recording.data_vars) == ["p", "Q2", "Air Quality"]
    same(recording["p"], np.where(DYING, A, NAN))


def test_flags_in_braces(read):
    flags = ["{ok}", "{alarm}", "{down}", '"{alarm,stale}"', "{disabled}", "{overridden}"]
    recording = read(table("Timestamp,Status,Value", T[:6], flags, A[:6]))
    same(recording["Value"], [*A[:2], NAN, NAN, NAN, A[5]])


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"valid_range": [0, 50]}, [NAN, 0, 50, NAN]),
        ({"valid_min": 0}, [NAN, 0, 50, 90]),
        ({"valid_max": 50, "scale_factor": 2.0}, [-18, 0, 100, NAN]),
        ({"valid_range": [0.0, 50.0], "scale_factor": 0.5}, [NAN, 0, 25, 45]),
    ],
)
def test_values_outside_the_valid_range(tmp_path, attrs, expected):
    raw = np.array([-9, 0, 50, 90], "i2")
    xr.Dataset({"p": ("time", raw, attrs)}, {"time": T[:4]}).to_netcdf(tmp_path / "a.nc")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("p", data=raw).attrs.update(attrs)
    for name in ("a.nc", "a.h5"):
        same(open_recording(tmp_path / name)["p"], expected)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_only_the_current_files_of_a_delta_table_count(tmp_path, checkpoint):
    import fsspec

    (log := tmp_path / "_delta_log").mkdir()
    for name, rows, values in (("a", 0, A), ("b c", 30, B), ("d", 30, A), ("aborted", 0, B)):
        pd.DataFrame({"time": T, "p": values})[rows:][:30].to_parquet(tmp_path / f"{name}.parquet")
    a, b, d = ({"path": f"{name}.parquet"} for name in ("a", "b%20c", "d"))
    if checkpoint:
        pd.DataFrame({"add": [a, d, None]}).to_parquet(log / f"{0:020}.checkpoint.parquet")
    else:
        (log / f"{0:020}.json").write_text(f"{json.dumps({'add': a})}\n{json.dumps({'add': d})}")
    (log / f"{1:020}.json").write_text(f"{json.dumps({'add': b})}\n{json.dumps({'remove': d})}")
    fsspec.filesystem("memory").put(f"{tmp_path}/", url := f"memory://{tmp_path.name}", True)
    for source in (tmp_path, list(tmp_path.glob("*.parquet")), url):
        same(open_recording(source)["p"], [*A[:30], *B[30:]])
    marked = {"add": a | {"deletionVector": {"cardinality": 3}}}
    (log / f"{2:020}.json").write_text(f"{json.dumps(marked)}\n{json.dumps({'remove': a})}")
    with pytest.raises(InputError, match="Delta table marks deleted rows"):
        open_recording(tmp_path)


@pytest.mark.parametrize(("name", "good", "bad"), [("Status", "ok", "down"), ("Good", True, False)])
def test_the_quality_of_a_single_tag(read, name, good, bad):
    recording = read(table(f"time,Value,{name}", T[:4], A[:4], [good, good, bad, good]))
    same(recording["Value"], [*A[:2], NAN, A[3]])


def test_influx_tags_in_another_order_in_the_next_file(tmp_path):
    for name, series in enumerate(("m,hall=a,fan=b", "m,fan=b,hall=a")):
        lines = (f"{series} p={A[i]} {T.asi8[i]}\n" for i in STEPS[30 * name :][:30])
        (tmp_path / f"{name}.lp").write_text("".join(lines))
    recording = open_recording(tmp_path)
    assert list(recording.data_vars) == ["m.a.b.p"]
    same(recording["m.a.b.p"], A)


def test_annotated_csv_below_a_title(read):
    text = exports.annotated(("flow", {"pump": "p1"}, A), ("flow", {"pump": "p2"}, B))
    same(read(f"Query of today\r\n{text}")["p2"], B)


@pytest.mark.parametrize("codes", [[0] * 60, [0, 24] * 30])
def test_a_quality_whose_codes_may_all_be_bad_is_asked(read, codes):
    text = table("time,tag,value,Quality", T, ["p"] * 60, A, codes)
    with pytest.raises(InputError, match=r"holds '0'.*--good-quality"):
        read(text)
    same(read(text, good_quality=192)["p"], [NAN] * 60)
    same(read(text, good_quality=[0, 24])["p"], A)


def test_a_quality_of_0_that_is_known_to_be_good(read):
    for names, more in (("StatusCode", []), ("Quality,QualityDetail", [[192] * 60])):
        same(read(table(f"time,tag,value,{names}", T, ["p"] * 60, A, [0] * 60, *more))["p"], A)
    with pytest.raises(InputError, match="nothing says which is good"):
        read(table("time,p,p Quality", T, A, [0] * 60))


@pytest.mark.filterwarnings("error")
def test_two_marks_of_a_missing_value(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        marks = {"_FillValue": -1, "missing_value": -9999, "scale_factor": 0.5}
        file.create_dataset("p", data=[4, -1, -9999, 6]).attrs.update(marks)
    same(open_recording(tmp_path / "a.h5")["p"], [2, NAN, NAN, 3])
