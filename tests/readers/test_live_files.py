"""Files that a logger holds open, appends to or replaces while they are read."""

import gc
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager

import netCDF4
import numpy as np
import pytest
import xarray as xr

from cnflow import open_recording
from cnflow.readers import spool
from cnflow.readers.formats import netcdf

LOGGER = """
import sys, netCDF4
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""


def recording(first=0, length=500, seed=0):
    times = np.datetime64("2024-03-01", "ns") + np.arange(first, first + length).astype("m8[s]")
    values = np.random.default_rng(seed).normal(size=length)
    return xr.Dataset({"p": ("time", values, {"units": "bar"})}, {"time": times})


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(netcdf, "_SMALL_BYTES", 0)


@pytest.fixture(scope="module")
def logger():
    """Runs lines of Python in another process."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = {k: v for k, v in os.environ.items() if k != "HDF5_USE_FILE_LOCKING"}
    with subprocess.Popen([sys.executable, "-c", LOGGER], env=env, **pipes) as process:

        def run(line):
            print(line, file=process.stdin, flush=True)
            assert process.stdout.readline() == "\n", "the logger has failed"

        yield run


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("how", ["renamed", "in place"])
@pytest.mark.parametrize("first", [0, 500])
def test_a_replaced_file_never_gives_new_values_under_old_times(tmp_path, size, kind, how, first):
    path, options = tmp_path / "log.nc", {"format": kind, "unlimited_dims": ["time"]}
    recording().to_netcdf(path, **options)
    opened = open_recording(path)
    recording(first, 600, seed=1).to_netcdf(new := tmp_path / "new", **options)
    new.replace(path) if how == "renamed" else path.write_bytes(new.read_bytes())
    with pytest.raises(OSError, match=r"has changed since it was opened.*log\.nc"):
        opened.load()


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_file_that_is_held_open_and_appended_to(tmp_path, size, logger, kind):
    path = tmp_path / "log.nc"
    recording().to_netcdf(path, format=kind, unlimited_dims=["time"])
    logger(f"file = netCDF4.Dataset({str(path)!r}, 'a')")
    opened = open_recording(path)
    logger("file['time'][500:502] = [500, 501]; file['p'][500] = 7; file.sync()")
    np.testing.assert_array_equal(opened["p"], recording()["p"])
    np.testing.assert_array_equal(open_recording(path)["p"][-2:], [7, np.nan])
    logger("file.close()")


def test_a_logger_can_append_at_any_moment_of_a_reading(tmp_path, size, logger, monkeypatch):
    path, appends = tmp_path / "log.nc", []
    recording().to_netcdf(path, unlimited_dims=["time"])

    def interrupted(opener):
        def open_then_append(*arguments, **options):
            file = opener(*arguments, **options)
            logger(f"netCDF4.Dataset({str(path)!r}, 'a').close()")
            appends.append(opener)
            return file

        return open_then_append

    root = netcdf._root

    @contextmanager
    def held(*arguments):
        with root(*arguments) as file:
            yield interrupted(lambda: file)()

    monkeypatch.setattr(netcdf, "_root", held)
    monkeypatch.setattr(netcdf, "beside_a_writer", interrupted(netcdf.beside_a_writer))
    np.testing.assert_array_equal(open_recording(path)["p"], recording()["p"])
    assert len(appends) >= 3


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who holds a lock")
def test_a_file_that_its_logger_has_not_flushed_is_not_called_damaged(tmp_path, logger):
    path = tmp_path / "log.nc"
    logger(f"file = netCDF4.Dataset({str(path)!r}, 'w'); file.createDimension('time', None)")
    with pytest.raises(OSError, match="another program is writing it"):
        open_recording(path)
    logger("file.close()")


def test_large_files_are_described_as_small_ones_are(tmp_path, monkeypatch):
    path = tmp_path / "log.nc"
    data = recording().assign(
        grid=(("probe", "time"), np.arange(1_000, dtype="i2").reshape(2, -1)),
        note=("time", ["ok"] * 500),
        level=("time", np.ones(500, "f4"), {"units": "m", "long_name": ""}),
        on=("time", np.ones(500, bool)),
    )
    packing = {"p": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1, "zlib": True}}
    data.assign_coords(probe=["in", "out"]).to_netcdf(path, encoding=packing)
    with netCDF4.Dataset(path, "a") as file:
        compression = "bzip2" if file.has_bzip2_filter() else "zlib"  # which h5py may lack
        inner = file.createGroup("oil").createVariable("t", "f4", "time", compression=compression)
        inner[:], inner.units = np.arange(500), "°C"
    small = open_recording(path).load()
    monkeypatch.setattr(netcdf, "_SMALL_BYTES", 0)
    xr.testing.assert_identical(open_recording(path).load(), small)
    assert list(small) == ["p", "grid", "level", "on", "oil.t"] and small["oil.t"][-1] == 499


def test_a_worker_reads_a_large_csv_that_has_grown_but_none_that_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "CARRIED_BYTES", 0)
    table = recording(length=900).to_pandas().round(3).assign(q=lambda t: t["p"].shift(600))

    def as_a_worker_gets(name, later):
        table[:500].to_csv(tmp_path / name)
        sent = pickle.dumps(open_recording(tmp_path / name))
        gc.collect()  # now nothing is left of the first reading, as in another process
        later.to_csv(tmp_path / name)
        return pickle.loads(sent)["p"].values

    np.testing.assert_array_equal(as_a_worker_gets("grown.csv", table), table["p"][:500])
    for name, later in (("purged.csv", table[1:]), ("cut.csv", table[:499])):
        with pytest.raises(OSError, match=f"has changed since it was opened.*{name}"):
            as_a_worker_gets(name, later)
