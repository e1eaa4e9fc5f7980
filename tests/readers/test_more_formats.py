"""HDF5, MATLAB, NumPy, WAV, JSON lines, SQLite, COMTRADE and LAS."""

import json
import pickle
import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pytest
import soundfile
import xarray as xr
from scipy.io import savemat

from cnflow import InputError, open_recording
from cnflow.readers.locate.files import fingerprint
from tests.readers import exports
from tests.readers.exports import RAW, STEPS, A, B, T
from tests.readers.helpers import notes, same, table, units

SECONDS = STEPS / 4


def write_hdf5(path, arrays, **keywords):
    with h5py.File(path, "w", **keywords) as file:
        for name, values in arrays.items():
            file[name] = values


def write_matlab_73(path, arrays):
    write_hdf5(
        path, {k: np.atleast_2d(np.transpose(v)) for k, v in arrays.items()}, userblock_size=512
    )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


WRITERS = {
    "hdf5": write_hdf5,
    "matlab 4": lambda path, arrays: savemat(path, arrays, format="4"),
    "matlab 5": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "matlab 7.3": write_matlab_73,
    "npz": write_npz,
}


@pytest.fixture(params=WRITERS)
def arrays(request, tmp_path):
    def arrays(**named):
        WRITERS[request.param](path := tmp_path / "run.mat", named)
        return open_recording(path)

    return arrays


def test_each_array_finds_its_own_times(arrays):
    recording = arrays(t=SECONDS, T=A, t_slow=SECONDS[::2], slow=B[::2], gains=np.arange(3.0))
    assert set(recording.data_vars) == {"T", "slow"}
    same(recording["T"], A)
    same(recording["slow"], B[::2])
    same(recording[recording["slow"].dims[0]], SECONDS[::2])
    assert "not measurements: 'gains'" in notes(recording)


def test_a_ramp_of_temperature_is_no_clock(arrays):
    same(arrays(t=SECONDS, T=20 + SECONDS, p=A)["T"], 20 + SECONDS)


def test_a_matrix_with_a_rate(arrays):
    recording = arrays(acc=np.stack([A, B]), Fs=4.0)
    same(recording["acc_2"], B)
    same(recording["time"], SECONDS)


def test_a_matrix_that_begins_with_its_times(arrays):
    recording = arrays(log=np.column_stack([SECONDS, A]))
    assert list(recording.data_vars) == ["log_2"]
    same(recording["time"], SECONDS)


def test_hdf5_groups_attributes_and_records(tmp_path):
    records = np.rec.fromarrays([T.asi8, A], names="timestamp,level")
    write_hdf5(
        path := tmp_path / "run", {"a/x": RAW[0], "b/x": np.column_stack([A, B]), "c/log": records}
    )
    write_hdf5(tmp_path / "other", {"secret": A})
    with h5py.File(path, "a") as file:
        file["a/x"].attrs.update(unit=np.bytes_("mm"), scale_factor=0.001)
        file["a"].attrs.update(sample_rate=0.5, start_time="2024-03-15T10:00:00Z")
        file["b/stamp"] = T.strftime("%Y-%m-%d %X").to_numpy("S")
        file["b/x"].attrs["columns"] = ["left", "right"]
        file["link"] = h5py.ExternalLink(tmp_path / "other", "secret")
    recording = open_recording(path)
    assert units(recording) == {"a.x": "mm", "left": "", "right": "", "c.log.level": ""}
    np.testing.assert_allclose(recording["a.x"], A)
    for channel in recording.data_vars.values():
        same(recording[channel.dims[0]], T)


def test_a_data_frame_in_hdf5(tmp_path):
    frame = {"axis0": [b"p", b"q"], "axis1": T.asi8, "block0_items": [b"p", b"q"]}
    frame["block0_values"] = np.column_stack([A, B])
    write_hdf5(path := tmp_path / "run", {f"df/{name}": each for name, each in frame.items()})
    with h5py.File(path, "a") as file:
        file["df"].attrs["pandas_type"], file["df/axis1"].attrs["kind"] = "frame", "datetime64"
    recording = open_recording(path)
    same(recording["q"], B)
    same(recording["time"], T)


def test_matlab_structures(tmp_path):
    signals = np.array([(A, "speed"), (B, "load")], [("values", "O"), ("label", "O")])
    savemat(tmp_path / "run.mat", {"scope": {"time": SECONDS, "signals": signals, "block": "x"}})
    recording = open_recording(tmp_path / "run.mat")
    assert list(recording.data_vars) == ["scope.speed", "scope.load"]
    same(recording["scope.load"], B)
    same(recording["time"], SECONDS)


def test_npy(tmp_path, monkeypatch):
    monkeypatch.setattr("cnflow.readers.formats.arrays.SAMPLE_ROWS", 25)
    monkeypatch.setattr("cnflow.readers.formats.arrays._CELLS_AT_ONCE", 1)
    np.save(path := tmp_path / "run.npy", np.stack([SECONDS, A, B]).astype(">f8"))
    recording = open_recording(path)
    same(recording["column_3"], B)
    same(recording["time"], SECONDS)
    np.save(path, np.rec.fromarrays([A, T.values], names="p,at"))
    same(open_recording(path)["time"], T)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="damaged or unfinished"):
        open_recording(path)


class Touches:
    """Unpickling it would make a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Touches(tmp_path / "proof")] * 2)
    np.save(tmp_path / "a.npy", objects)
    with pytest.raises(InputError, match="unpickling"):
        open_recording(tmp_path / "a.npy")
    np.savez(tmp_path / "b.npz", p=A, extra=objects)
    assert "not measurements: 'extra'" in notes(open_recording(tmp_path / "b.npz"))
    xr.Dataset({"p": ("time", A)}).to_zarr(store := tmp_path / "c.zarr", zarr_format=2)
    description = json.loads((store / "p/.zarray").read_text()) | {"compressor": {"id": "pickle"}}
    (store / "p/.zarray").write_text(json.dumps(description))
    (store / "p/0").write_bytes(pickle.dumps(objects[0]))
    with pytest.raises(InputError, match="unpickling"):
        open_recording(store).load()
    assert not (tmp_path / "proof").exists()


@pytest.mark.parametrize(
    ("kind", "samples"), [("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("RF64", "FLOAT")]
)
def test_wav(tmp_path, kind, samples):
    values = np.column_stack([STEPS / 64, -STEPS / 128])
    soundfile.write(tmp_path / "run", values, 4, samples, format=kind)
    recording = open_recording(tmp_path / "run")
    same(recording["channel_2"], values[:, 1])
    same(recording["time"], SECONDS)


def test_json_lines(read, small_pieces):
    late = f'{{"flow": "Bad", "new": true, "ts": {T.asi8[-1] + 1}}}\n'
    recording = read(exports.JSON_LINES + late + '{"ts": 17')
    assert list(recording.data_vars) == ["motor.amps", "flow", "new"]
    same(recording["time"].astype("i8"), [*T.asi8, T.asi8[-1] + 1])
    same(recording["flow"], [*B, np.nan])
    same(recording["new"][-2:], [np.nan, 1])
    with pytest.raises(InputError, match="line 61, 'oops', is no JSON record"):
        read(f"{exports.JSON_LINES}oops\n{late}")


def test_sqlite_with_a_table_of_tags_and_a_logger_at_work(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "log?#.db", isolation_level=None)) as logger:
        logger.executescript(
            """PRAGMA journal_mode = WAL;
            CREATE TABLE tags (id INTEGER PRIMARY KEY, name TEXT, high REAL);
            INSERT INTO tags VALUES (1, 'oil', 9), (2, 'air', 7);
            CREATE TABLE "a ""b"";" (id INTEGER PRIMARY KEY, ts, tag REFERENCES tags, value);"""
        )
        before = fingerprint(path)
        rows = [
            (str(t), tag, v) for tag, own in ((1, A), (2, B)) for t, v in zip(T, own, strict=True)
        ]
        rows[0] = (*rows[0][:2], "Bad")
        logger.executemany('INSERT INTO "a ""b"";" VALUES (NULL, ?, ?, ?)', rows)
        assert fingerprint(path) != before
        recording = open_recording(tmp_path)
    assert list(recording.data_vars) == ["oil", "air"]
    same(recording["oil"], [np.nan, *A[1:]])
    same(recording["time"], T)
    with pytest.raises(InputError, match="but the tables are 'tags'"):
        open_recording(path, sheet="log")


def test_sqlite_with_a_table_for_each_sensor(tmp_path):
    with closing(sqlite3.connect(tmp_path / "log")) as database, database:
        for name, values in (("inlet", A), ("outlet", B)):
            database.execute(f"CREATE TABLE {name} (time INTEGER PRIMARY KEY, value REAL)")
            rows = zip((T.asi8 // 10**9).tolist(), values, strict=True)
            database.executemany(f"INSERT INTO {name} VALUES (?, ?)", rows)
    recording = open_recording(tmp_path / "log")
    same(recording["outlet.value"], B)
    same(recording["time"], T)


def comtrade_data(kind):
    if kind == "ASCII":
        return exports.COMTRADE_ROWS.encode()
    sample = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}[kind]
    columns = [STEPS + 1, 2000 * STEPS, *RAW, STEPS // 30]
    return np.rec.fromarrays(columns, formats=f"<u4,<u4,{sample},{sample},<u2").tobytes()


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
@pytest.mark.parametrize("rates", ["1\n0.5,60", "0\n0,60"])
def test_comtrade(tmp_path, kind, rates):
    (tmp_path / "F.CFG").write_text(exports.comtrade_configuration(kind, rates, "+1,+1\n0,0\n"))
    (tmp_path / "F.DAT").write_bytes(data := comtrade_data(kind))
    for source in (tmp_path, tmp_path / "F.DAT"):
        recording = open_recording(source)
        assert units(recording) == {"IA": "A", "UA": "kV", "Trip": ""}
        np.testing.assert_allclose(recording["UA"], B)
        same(recording["Trip"], STEPS // 30)
        same(recording["time"], T - np.timedelta64(1, "h"))
    before = fingerprint(tmp_path / "F.CFG")
    (tmp_path / "F.DAT").write_bytes(data[:-30])
    assert fingerprint(tmp_path / "F.CFG") != before
    with pytest.raises(InputError, match=r"cut short|do not fit"):
        open_recording(tmp_path)


def test_comtrade_in_one_file_with_two_rates_and_a_missing_sample(read):
    text = exports.COMTRADE_FILE.replace("1\n0.5,60", "2\n1,30\n0.5,60").replace(
        ",3000,", ",99999,"
    )
    recording = read(text, "event.cff")
    same(np.diff(recording["time"]) / np.timedelta64(1, "s"), [1] * 29 + [2] * 30)
    np.testing.assert_allclose(recording["IA"], [np.nan, *A[1:]])
    with pytest.raises(InputError, match="copy both"):
        read(exports.comtrade_configuration("ASCII"), "event.cfg")


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_comtrade_in_one_file_as_an_editor_saves_it(read, encoding, line_end):
    recording = read(exports.COMTRADE_FILE.replace("\n", line_end).encode(encoding), "event.cff")
    np.testing.assert_allclose(recording["IA"], A)
    same(recording["time"], T)


def test_a_logger_s_own_cfg_file_is_no_comtrade(tmp_path):
    (tmp_path / "log.cfg").write_text("[logger]\nport = COM3\n")
    (tmp_path / "log.dat").write_text(table("time,p", T, A))
    same(open_recording(tmp_path)["p"], A)


@pytest.mark.parametrize(
    ("index", "cells", "times", "unit", "wrap"),
    [
        ("DEPT.M : depth", 900 + SECONDS, 900 + SECONDS, "M", "NO"),
        ("ETIM.S : time", SECONDS, SECONDS, "s", "YES"),
        ("DATE. :\nTIME. :", T, T, None, "NO"),
    ],
)
def test_las(read, index, cells, times, unit, wrap):
    recording = read(exports.las(index, cells, wrap))
    assert units(recording) == {"Rop": "m/h", "WOB": "kN"}
    same(recording["Rop"], [np.nan, *A[1:]])
    same(recording["time"], times)
    assert recording["time"].attrs.get("units") == unit
