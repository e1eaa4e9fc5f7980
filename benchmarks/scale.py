"""Long records: more cores, files larger than memory need be, and a billion samples."""

import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cloudpickle
import dask
import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import cnflow
from benchmarks.figures import Figure
from benchmarks.timing import least_seconds

PARALLEL_SAMPLES = 10**8
FILE_SAMPLES = (2 * 10**7, 2 * 10**8)
LAZY_SAMPLES = 10**9
CHANNELS = 100
LAYOUTS = ("one long channel", "variables", "(channel, time)", "(time, channel)")
SPACING = 10_000  # samples between kinks
CHUNK = 10**6  # on purpose no multiple of the detector's tiles
START = np.datetime64("2025-01-01", "ns")

# A process inherits its parent's peak memory, so a small one stands between.
_MEASURING = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (sys.platform == "darwin" or 1024))
"""


def measure() -> Iterator[Figure]:
    yield from threads()
    yield from workers()
    yield from files()
    yield from billion()


def lazy_record(samples: int, channels: int = 1, chunk: int = CHUNK) -> xr.DataArray:
    """Noisy triangle waves at 1 kHz, as (channel, time), made only when they are asked for."""
    numbers = da.arange(samples, chunks=chunk)
    noise = da.random.default_rng(0).standard_normal((channels, samples), chunks=(-1, chunk))
    values = abs(numbers % (2 * SPACING) - SPACING) * 0.03 + noise
    stamps = (numbers * 10**6 + START.astype(np.int64)).astype(START.dtype)
    axis = xr.Coordinates({"time": ("time", stamps)}, indexes={})
    return xr.DataArray(values, axis, ("channel", "time"), name="signal")


def _share_found(knots: xr.Dataset, samples: int, channels: int = 1) -> float:
    return knots.sizes["knot"] / (channels * ((samples - 1) // SPACING))


def threads(samples: int = PARALLEL_SAMPLES // 2) -> Iterator[Figure]:
    record = lazy_record(samples).load()

    def detect(count: int) -> None:
        with dask.config.set(scheduler="threads", num_workers=count):
            record.cn.detect()

    # Two processes that share nothing show what the hardware's second core is worth.
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        apart = [partial(pool.map, _detect_alone, [samples // 2] * count, 1) for count in (1, 2)]
        one, two, alone, together = least_seconds(
            partial(detect, 1), partial(detect, 2), *apart, repeats=9, clock=time.perf_counter
        )
    yield Figure("NumPy input: two threads, times faster than one", one / two, at_least=1.7)
    yield Figure("two unrelated processes, times the work of one", 2 * alone / together)


@cache
def _loaded_record(samples: int) -> xr.DataArray:
    return lazy_record(samples).load()


def _detect_alone(samples: int) -> None:
    with dask.config.set(scheduler="synchronous"):
        _loaded_record(samples).cn.detect()


@contextmanager
def _cluster(workers: int) -> Iterator[Client]:
    """Processes of one thread, on loopback, that have loaded the compiled detector."""
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", **loopback
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        _detect_on(client, lazy_record(4 * workers * CHUNK))
        yield client


def _detect_on(client: Client, record: xr.DataArray | xr.Dataset) -> xr.Dataset:
    return client.compute(record.cn.detect(compute=False)).result()


def workers(samples: int = PARALLEL_SAMPLES) -> Iterator[Figure]:
    with TemporaryDirectory() as folder, _cluster(1) as single, _cluster(2) as double:
        _write(Path(folder, "record.nc"), "one long channel", samples)
        records = {
            "a NetCDF file": cnflow.open_recording(Path(folder, "record.nc")),
            "generated input": lazy_record(samples),
        }
        for name, record in records.items():
            runs = [partial(_detect_on, client, record) for client in (single, double)]
            one, two = least_seconds(*runs, repeats=5, clock=time.perf_counter)
            yield Figure(f"{name}: two workers, times faster than one", one / two, at_least=1.7)


def _write(path: Path, layout: str, samples: int) -> int:
    """NetCDF is stored contiguously, and Zarr in compressed chunks. Returns the channel count."""
    channels = 1 if layout == "one long channel" else CHANNELS
    length = samples // channels
    if layout == "(time, channel)":
        data = lazy_record(length, channels, CHUNK // channels).T.to_dataset()
    elif layout == "(channel, time)":
        row = lazy_record(length)
        data = row.isel(channel=[0] * channels).chunk(channel=1).to_dataset()
    else:
        row = lazy_record(length)[0]
        data = xr.Dataset({f"sensor_{i}": row for i in range(channels)})
    encoding = {"time": {"units": "milliseconds since 2025-01-01", "dtype": "int64"}}
    if path.suffix == ".nc":
        data.to_netcdf(path, encoding=encoding)
    else:
        data.to_zarr(path, encoding=encoding, consolidated=False)
    return channels


def _command_costs(suffix: str, layout: str, samples: int) -> tuple[float, float, float]:
    """Peak bytes and seconds of ``cnflow detect``, and the knots it found over the true ones."""
    with TemporaryDirectory() as folder:
        source, output = Path(folder, f"record.{suffix}"), Path(folder, "knots.nc")
        channels = _write(source, layout, samples)
        command = [sys.executable, "-m", "cnflow", "detect", source, "-o", output]
        start = time.perf_counter()
        peak = subprocess.check_output([sys.executable, "-c", _MEASURING, *command])
        seconds = time.perf_counter() - start
        found = _share_found(cnflow.open_knots(output), samples // channels, channels)
    return float(peak), seconds, found


def files(sizes: tuple[int, int] = FILE_SAMPLES) -> Iterator[Figure]:
    lazy_record(SPACING).cn.detect()  # so that no command below has to compile
    for name, suffix in {"NetCDF": "nc", "Zarr": "zarr"}.items():
        for layout in LAYOUTS:
            small, large = (_command_costs(suffix, layout, samples) for samples in sizes)
            title = f"{name}, {layout}"
            yield Figure(f"{title}: knots found over true", large[2], 0.98, 1.02)
            yield Figure(f"{title}: peak GB", max(small[0], large[0]) / 1e9, at_most=1)
            yield Figure(
                f"{title}: peak for ten times the samples", large[0] / small[0], None, 1.25
            )
            yield Figure(f"{title}: time for ten times the samples", large[1] / small[1], None, 11)
            yield Figure(f"{title}: million samples per second", sizes[1] / large[1] / 1e6)


def billion(samples: int = LAZY_SAMPLES) -> Iterator[Figure]:
    record, title = lazy_record(samples), f"{samples:,} generated samples"
    with _cluster(2) as client:
        start = time.perf_counter()
        graph = record.cn.detect(compute=False)
        building = time.perf_counter() - start
        knots = client.compute(graph).result()
        seconds = time.perf_counter() - start
    yield Figure(f"{title}: knots found over true", _share_found(knots, samples), 0.98, 1.02)
    yield Figure(f"{title}: seconds on two workers", seconds)
    yield Figure(f"{title}: share spent building the graph", building / seconds, at_most=0.05)
    share = len(cloudpickle.dumps(graph)) / record.nbytes
    yield Figure(f"{title}: size of the graph over the data's", share, at_most=1e-3)
