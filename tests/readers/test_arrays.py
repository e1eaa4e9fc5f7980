"""NetCDF and Zarr: decoding, laziness and damage."""

import errno
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from cnflow import InputError, open_recording
from cnflow.readers import tracks
from tests.readers.helpers import notes, same, stamps, units

T = stamps(1000)
V = np.arange(1000) / 4
WRITERS = {
    "classic": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "records": lambda d, path: d.to_netcdf(path, format="NETCDF3_64BIT", unlimited_dims=["time"]),
    "netcdf4": lambda data, path: data.to_netcdf(path),
    "zarr2": lambda data, path: data.to_zarr(path, zarr_format=2, consolidated=False),
    "zarr3": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}


def simple(**more):
    return xr.Dataset({"p": ("time", V, {"units": "bar"}), **more}, {"time": T})


@pytest.mark.parametrize("kind", WRITERS)
def test_round_trip(tmp_path, small_pieces, kind):
    gappy = np.where(V % 50 == 0, np.nan, V)
    data = simple(
        packed=("time", gappy),
        interleaved=(("time", "probe"), np.c_[V, -V]),
        stacked=(("probe", "time"), np.array([V, -V])),
        qc_p=("time", np.zeros(1000, "i1")),
        state=("time", np.zeros(1000, "i1"), {"flag_meanings": "good bad"}),
        gain=("probe", [1.0, 2.0]),
    ).assign_coords(probe=np.array(["in", "out"], object))
    data["packed"].encoding = {
        "dtype": "i2",
        "scale_factor": 0.25,
        "add_offset": 9,
        "_FillValue": -999,
    }
    data = data.transpose("time", ...) if kind == "records" else data  # as that format requires
    WRITERS[kind](data, tmp_path / "no extension")
    recording = open_recording(tmp_path / "no extension")
    assert units(recording) == {"p": "bar", "packed": "", "interleaved": "", "stacked": ""}
    for name in [*recording.data_vars, "time", "probe"]:
        same(recording[name], data[name])
    assert "quality flags: 'qc_p', 'state'" in notes(recording)


@pytest.mark.parametrize("kind", ["netcdf4", "zarr3"])
def test_nothing_is_read_whole_and_the_graph_holds_no_data(tmp_path, monkeypatch, kind):
    for module in ("tracks", "join.dataset"):
        monkeypatch.setattr(f"cnflow.readers.{module}.PIECE_SAMPLES", 2**16)
    monkeypatch.setattr("cnflow.readers.join.dataset._SHORTEST_CHUNK", 2**14)
    monkeypatch.setattr(tracks.Column, "whole", lambda _: pytest.fail("a whole axis was read"))
    times = stamps(200_000)
    WRITERS[kind](xr.Dataset({"p": ("time", np.arange(2e5))}, {"time": times}), tmp_path / "long")
    recording = open_recording(tmp_path / "long")
    assert not recording.indexes
    assert len(recording["time"].chunks[0]) > 1
    sent = pickle.dumps(recording)
    assert len(sent) < 20_000
    same(pickle.loads(sent)["time"][-5:], times[-5:])


@pytest.mark.parametrize("kind", ["classic", "records", "netcdf4"])
def test_a_cut_file_is_an_error_never_zeros(tmp_path, kind):
    path = tmp_path / "day.nc"
    WRITERS[kind](simple(), path)
    recording, whole = open_recording(path), path.read_bytes()
    for size in (0, 3, 40, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(
            InputError, match=r"day\.nc: .*(cut short|unfinished|empty|ends within)"
        ):
            open_recording(path)
    with pytest.raises(OSError, match="has changed since it was opened"):
        recording.load()


def test_cells_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "day.nc", "w") as file:
        file.createDimension("time", None)
        time = file.createVariable("time", "f8", ["time"])
        time.units, time[:] = "hours since 2024-03-15 12:00 +02:00", [0, 0.5, 1]
        file.createVariable("p", "f4", ["time"])[:2] = [1, 2]
        file.createGroup("fan").createVariable("n", "i2", ["time"])[:2] = [1, 2]
    recording = open_recording(tmp_path / "day.nc", timezone="Asia/Tokyo")
    same(recording["time"], stamps(3, "30min"))
    same(recording["p"], [1, 2, np.nan])
    same(recording["fan.n"], [1, 2, np.nan])


@pytest.mark.parametrize(
    ("coordinate", "expected"),
    [
        (("obs", T), T),
        (("obs", T.strftime("%d.%m.%Y %X").to_numpy(str)), T),
        (("obs", T.asi8), T),
        (("obs", V, {"units": "ms"}), V),
        (("obs", V, {"units": "days since 2024-01-01", "calendar": "360_day"}), V),
    ],
)
def test_kinds_of_time(tmp_path, coordinate, expected):
    xr.Dataset({"p": ("obs", V), "time": coordinate}).to_netcdf(tmp_path / "day.nc")
    same(open_recording(tmp_path / "day.nc")["time"], expected)


def test_timezone_applies_where_the_file_states_none(tmp_path):
    simple().to_netcdf(tmp_path / "day.nc")
    recording = open_recording(tmp_path / "day.nc", timezone="Europe/Vienna")
    same(recording["time"], T - np.timedelta64(1, "h"))


def test_an_unclear_time_dimension_asks_for_the_option(tmp_path):
    xr.Dataset({"p": (("x", "y"), np.c_[V, V])}).to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(InputError, match=r"which of 'x', 'y' is time.*--time"):
        open_recording(tmp_path / "grid.nc")
    assert open_recording(tmp_path / "grid.nc", time="x")["p"].dims == ("time", "y")


def test_absent_zarr_chunks_are_reported(tmp_path):
    data = simple()
    data["p"].encoding["chunks"] = (500,)
    WRITERS["zarr3"](data, tmp_path / "store")
    (tmp_path / "store/p/c/1").unlink()
    recording = open_recording(tmp_path / "store")
    assert np.isnan(recording["p"][500:]).all()
    assert "chunks of 'p' are absent" in notes(recording)


def test_a_transient_error_stays_an_os_error(tmp_path, monkeypatch):
    simple().to_netcdf(tmp_path / "day.nc")

    def stale(*_):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(Path, "open", stale)
    with pytest.raises(OSError, match=r"Stale.*day\.nc") as caught:
        open_recording(tmp_path / "day.nc")
    assert caught.value.errno == errno.ESTALE


def test_threads_may_open_files_and_none_stays_open(tmp_path):
    simple().to_netcdf(tmp_path / "day.nc")
    with ThreadPoolExecutor(4) as pool:
        opened = list(pool.map(lambda _: open_recording(tmp_path / "day.nc").compute(), range(12)))
    assert all(each["p"].values[-1] == V[-1] for each in opened)
    lazy = open_recording(tmp_path / "day.nc")
    simple().to_netcdf(tmp_path / "day.nc")  # refused while a handle is open
    same(lazy["p"], V)
