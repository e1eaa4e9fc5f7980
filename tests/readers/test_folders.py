"""Folders, partitions and archives: which files are read, and which are one channel."""

import gc
import gzip
import io
import os
import pickle
import tarfile
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from cnflow import InputError, open_recording
from cnflow.cli import main
from cnflow.readers.join.combine import combine
from tests.readers.helpers import notes, same, stamps, table

T = stamps(60)
V = np.arange(60.0) ** 2
EARLY, LATE = slice(30), slice(30, 60)


def log(rows=slice(None), offset=0, header="time,value"):
    return table(header, T[rows], V[rows] + offset)


@pytest.fixture
def folder(tmp_path):
    def folder(files, **options):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_recording(tmp_path, **options)

    return folder


@pytest.mark.parametrize(
    ("pattern", "sensors", "days", "labels"),
    [
        ("{}_{}.csv", ["inlet", "outlet"], ["2024-03-15", "2024-03-16"], None),
        ("{1}T0000-TT{0}.csv", ["101", "102"], ["20240315", "20240316"], ["TT101", "TT102"]),
        ("{}/log{}.csv", ["pump a", "pump b"], [9, 10], None),
        ("{1}/{0}.csv", ["inlet", "outlet"], ["March", "April"], None),
        ("{1}{0}.csv", ["inlet", "outlet"], ["2024/03/", ""], None),
        ("{}/part-{}.csv", ["1", "2"], ["0-af3e", "0-77bc"], None),
        ("{1}_probe{0}.csv", ["1", "2"], ["001", "002"], ["probe1", "probe2"]),
        ("date={1}/tag={0}/0.csv", ["a%2Fb", "c"], ["2024-03-15", "2024-03-16"], ["a/b", "c"]),
    ],
)
def test_each_sensor_is_one_channel_through_all_its_files(folder, pattern, sensors, days, labels):
    recording = folder(
        {
            pattern.format(sensor, day): log(rows, 1000 * i)
            for i, sensor in enumerate(sensors)
            for day, rows in zip(days, (EARLY, LATE), strict=True)
        }
    )
    names = [f"{label}.value" for label in labels or sensors]
    assert sorted(recording.data_vars) == names
    for i, name in enumerate(names):
        same(recording[name], V + 1000 * i)


def test_sensors_with_other_clocks_units_and_spans(folder):
    fast, slow = log(slice(0, 60, 2), 0, "time,v [bar]"), log(slice(11, 40, 4), 0, "time,v [K]")
    recording = folder({"fast.csv": fast, "slow.csv": slow})
    same(recording["fast.v"], V[::2])
    same(recording["slow.v"], V[11:40:4])


def test_switches_that_mostly_agree_are_still_two(folder):
    files = {f"valve{i}.csv": table("time,open", T, np.arange(60) == i) for i in (20, 40)}
    assert list(folder(files).data_vars) == ["valve20.open", "valve40.open"]


def test_machines_in_partitions_are_apart_even_at_different_times(folder):
    recording = folder({"machine=a/0.csv": log(EARLY), "machine=b/0.csv": log(LATE)})
    assert list(recording.data_vars) == ["a.value", "b.value"]


def test_rows_that_a_batch_job_dealt_out_are_one_table(folder):
    files = {
        f"machine={name}/part-{i}.csv": log(slice(i, 60, 3), 1000 * k)
        for k, name in enumerate("ab")
        for i in range(3)
    }
    recording = folder(files)
    same(recording["time"], T)
    same(recording["a.value"], V)
    same(recording["b.value"], V + 1000)


def test_exports_of_the_same_samples_are_one_channel(folder):
    recording = folder({"week.csv": log(slice(45)), "month.csv": log(), "copy.csv": log(LATE)})
    same(recording["value"], V)


def test_the_option_decides(folder):
    same(
        folder({"a.csv": log(), "b.csv": log(LATE, 9)}, overlap="splice")["value"][LATE],
        V[LATE] + 9,
    )
    assert list(folder({"b.csv": log()}, overlap="separate").data_vars) == ["a.value", "b.value"]


def test_sensors_with_elapsed_times(folder):
    files = {f"{name}.csv": table("t,p", range(60), V + i) for i, name in enumerate(["in", "out"])}
    same(folder(files)["out.p"], V + 1)


def test_files_that_names_do_not_sort_into_sensors_are_an_error(folder):
    with pytest.raises(InputError, match=r"log1.csv and .*log2.csv cover the same time.*--overlap"):
        folder({"log1.csv": log(EARLY), "log2.csv": log(EARLY, 5), "log3.csv": log(LATE)})


def test_no_file_is_left_out_without_a_note(folder, tmp_path):
    strays = {"_SUCCESS": "", "Thumbs.db": b"\0\1", "sub/desktop.ini": "[a]", ".git/log.csv": log()}
    strays |= {"notes.txt": "Seal changed.", "next.csv": "time,value\n", "rig.json": '{"a": [\n1]}'}
    strays |= {"limits.txt": "low,high\n1,2\n3,4\n", "empty.csv": ""}
    (tmp_path / "loop").symlink_to(tmp_path)
    recording = folder({"a.csv": log(EARLY), "sub/b.csv": log(LATE), **strays})
    same(recording["value"], V)
    for name in strays:
        assert name.removeprefix("sub/").split("/")[0] in notes(recording)
    assert "_SUCCESS" in notes(open_recording([tmp_path / "_SUCCESS", tmp_path / "a.csv"]))
    with pytest.raises(InputError, match=r"next\.csv: no rows"):
        open_recording([tmp_path / "a.csv", tmp_path / "next.csv"])
    with pytest.raises(InputError, match=r"c\.parquet: .*damaged"):
        folder({"sub/c.parquet": "half"})


def test_detect_reads_subfolders_but_not_its_own_results(folder, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, 200) + 5 * (np.arange(200) >= 100)
    folder({f"{n}/log.csv": table("time,p", stamps(200), noise * i) for i, n in enumerate("ab", 1)})

    def detect(output):
        return CliRunner().invoke(main, ["detect", str(tmp_path), "-o", str(tmp_path / output)])

    for output in ("out/knots.nc", "out/knots.csv", "out/knots.csv"):
        assert detect(output).exit_code == 0
    assert list(pd.read_csv(tmp_path / "out/knots.csv")["channel_name"]) == ["a.p", "b.p"]
    assert "would overwrite the input" in detect("a/log.csv").stderr


def autumn_files(tmp_path, minutes, name):
    """Four hours in which the clock is put back, as files of so many minutes."""
    utc = stamps(240, "1min", "2024-10-26 23:00")
    local = utc.tz_localize("UTC").tz_convert("Europe/Vienna").tz_localize(None)
    paths = []
    for number, start in enumerate(range(0, 240, minutes)):
        path = tmp_path / local[start].strftime(name.format(number))
        paths.append(path.with_stem(f"{path.stem} (2)") if path.exists() else path)
        paths[-1].write_text(
            table("time,p", local[start:][:minutes], range(start, start + minutes))
        )
    return utc, paths


@pytest.mark.parametrize(("minutes", "name"), [(60, "{}.csv"), (60, "%H.csv"), (20, "p%H%M.csv")])
def test_files_across_the_autumn_change_lose_nothing(tmp_path, minutes, name):
    utc, paths = autumn_files(tmp_path, minutes, name)
    one_by_one = combine([open_recording(path, timezone="Europe/Vienna") for path in paths])
    for recording in (open_recording(tmp_path, timezone="Europe/Vienna"), one_by_one):
        same(recording["time"], utc)
        same(recording["p"], range(240))
    with pytest.raises(InputError, match=r"daylight saving ends.*--timezone"):
        open_recording(tmp_path)


def test_a_lone_file_in_the_repeated_hour_is_placed_by_when_it_was_written(tmp_path):
    utc, paths = autumn_files(tmp_path, 60, "{}.csv")
    paths[1].unlink()
    os.utime(paths[2], ns=(utc[180].value,) * 2)
    same(open_recording(paths[2], timezone="Europe/Vienna")["time"], utc[120:180])


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in members.items():
            entry, data = tarfile.TarInfo(name), content.encode()
            entry.size = len(data)
            if name == "link":
                entry.type, entry.linkname, entry.size = tarfile.SYMTYPE, content, 0
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder in which temporary folders are made."""
    (path := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(path))
    return path


def test_an_archive_is_a_folder_that_workers_can_read_again(tmp_path, small_pieces, temporary):
    grid = np.arange(3000.0).reshape(3, 1000)
    xr.Dataset({"g": (("k", "time"), grid)}, {"time": stamps(1000)}).to_netcdf(tmp_path / "g.nc")
    inner = tarred({"outlet.csv": log(offset=7)})
    members = {"inlet.csv.gz": gzip.compress(log().encode()), "more.tar.gz": inner}
    members |= {"g.nc": (tmp_path / "g.nc").read_bytes(), "__MACOSX/._g.nc": "x"}
    (tmp_path / "all.zip").write_bytes(zipped(members))
    sent = pickle.dumps(open_recording(tmp_path / "all.zip"))
    gc.collect()
    recording = pickle.loads(sent)
    same(recording["g"], grid)
    same(recording["inlet.value"][:60], V)
    same(recording["outlet.value"][:60], V + 7)
    assert "all.zip" in recording["g"].attrs["cnflow_inputs"]
    assert list(temporary.iterdir()) == []


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_cannot_write_outside_its_folder(read, tmp_path, temporary, pack):
    names = ["../up.csv", f"{tmp_path}/absolute.csv", "..\\..\\back.csv", "link.d/../../in.csv"]
    members = {name: log(slice(15 * i, 15 * i + 15)) for i, name in enumerate(names)}
    same(read(pack({"link": str(tmp_path), **members}), "logs")["value"], V)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["logs", "temporary"]


def test_the_limits_of_archives(read, monkeypatch):
    data = zipped({"log.csv": log()})
    same(read(zipped({"a.zip": zipped({"b.zip": data})}))["value"], V)
    with pytest.raises(InputError, match="over 3 layers"):
        read(zipped({"a.zip": zipped({"b.zip": zipped({"c.zip": data})})}))
    monkeypatch.setattr("cnflow.readers.limits.ALWAYS_UNPACKED_BYTES", 2**20)
    member = gzip.compress(b"0\n" * 2**18)  # alone, each is within the limit
    with pytest.raises(InputError, match="unpacks to over 500 times"):
        read(zipped({f"{i}.gz": member for i in range(9)}))
    monkeypatch.setattr("cnflow.readers.locate.archives.MAX_MEMBERS", 2)
    with pytest.raises(InputError, match="over 2 files"):
        read(zipped(dict.fromkeys("abc", "")))
