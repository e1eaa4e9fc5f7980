"""Files that are sound but unusual, files that are damaged, and errors that name the cause."""

import gzip
import io
import sqlite3
import struct
import subprocess
import sys
import tarfile
import threading
import zipfile
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import h5py
import netCDF4
import numpy as np
import pyarrow as pa
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from pyarrow import feather, parquet
from scipy.io import savemat

from cnflow import InputError, open_recording
from cnflow.errors import UnreachableError
from tests.readers.exports import STEPS, A, B, T
from tests.readers.helpers import notes, same, table

CSV = table("time,a", T, A).encode()


def test_a_failed_parquet_checksum(read):
    parquet.write_table(
        pa.table({"a": A}), file := io.BytesIO(), write_page_checksum=True, compression=None
    )
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        read(file.getvalue().replace(struct.pack("<d", A[9]), struct.pack("<d", 99)))


def test_a_damaged_tar(read):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as tar:
        for name in ("first.csv", "second.csv"):
            (entry := tarfile.TarInfo(name)).size = len(CSV)
            tar.addfile(entry, io.BytesIO(CSV))
    second = (whole := file.getvalue()).index(b"second")
    same(read(whole)["a"], A)
    changed = gzip.compress(whole, 0).replace(b",3.0\n", b",9.0\n")
    for content in (
        whole.replace(b"second", b"secxnd"),
        whole[:second],
        whole[: second + 9],
        changed,
    ):
        with pytest.raises(InputError, match="damaged"):
            read(content)


def test_unknown_compression_is_no_damage(read, tmp_path):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", CSV)
        archive.filelist[0].compress_type = 9
    with h5py.File(tmp_path / "a.h5", "w") as hdf5:
        p = hdf5.create_dataset("p", (9,), "f8", compression=32004, allow_unknown_filter=True)
        p.id.write_direct_chunk((0,), bytes(40))
    zstd = pa.compress(CSV, "zstd", asbytes=True)
    for content in (file.getvalue(), (tmp_path / "a.h5").read_bytes(), zstd):
        with pytest.raises(InputError, match="compressed by a method that cnflow cannot unpack"):
            read(content)


def test_half_floats(tmp_path):
    half = A.astype("f2")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(time=STEPS / 2, p=half)
    parquet.write_table(pa.table({"time": T, "p": half}), tmp_path / "a.parquet")
    for name in ("a.h5", "a.parquet"):
        same(open_recording(tmp_path / name)["p"], half)


LOGGER = """
import sys, h5py
with h5py.File(sys.argv[1], "w", libver="latest") as file:
    for name in ("time", "p"):
        file.create_dataset(name, data=[0.0, 1.0], maxshape=(None,))
    file.flush()
    input("created\\n")
    file.swmr_mode = True
    for name, length in (("time", 60), ("p", 59)):
        file[name].resize((length,))
        file[name][:] = range(length)
        file[name].flush()
    input("appended\\n")
"""


def test_hdf5_beside_its_logger(tmp_path):
    command = [sys.executable, "-uc", LOGGER, path := tmp_path / "a.h5"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as logger:
        logger.stdout.readline()
        with pytest.raises(OSError, match="another program is writing it"):
            open_recording(path)
        logger.stdin.write(b"\n")
        logger.stdout.readline()
        recording = open_recording(path).load()
        logger.stdin.write(b"\n")
    same(recording["p"], STEPS[:59])
    same(recording.coords["time"], STEPS[:59])


@pytest.mark.parametrize(
    ("stated", "after"), [(0, b""), (40, b""), (999, b""), (120, b"LIST\4\0\0\0INFO")]
)
def test_a_wav_whose_header_lags(read, stated, after):
    form = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 8, 16, 2, 16)
    sizes = struct.pack("<I", stated and stated + 36 + len(after)), struct.pack("<I", stated)
    samples = (512 * STEPS).astype("<i2").tobytes()
    recording = read(b"RIFF" + sizes[0] + form + b"data" + sizes[1] + samples + after)
    same(recording["channel_1"], STEPS / 64)
    assert ("as far as it goes" in notes(recording)) == (not after)


def test_generated_columns_and_the_table_of_a_sqlite_file(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "log.db")) as database, database:
        for name, values in (("a", A), ("b", B)):
            database.execute(f"CREATE TABLE {name} (time, raw, twice AS (2 * raw))")
            rows = zip(T.astype(str), values, strict=True)
            database.executemany(f"INSERT INTO {name} VALUES (?, ?)", rows)
        database.execute("CREATE VIEW c AS SELECT time, -raw AS p FROM a")
    same(open_recording(path, table="b")["twice"], 2 * B)
    same(open_recording(path, table="c")["p"], -A)


def test_one_file_over_ftp(monkeypatch):
    class Ftp(MemoryFileSystem):
        """As FTP does, it lists folders only."""

        def find(self, path, **options):
            return {} if self.isfile(path) else super().find(path, **options)

    Ftp().pipe("/ftp/a.csv", CSV)
    monkeypatch.setattr("fsspec.url_to_fs", lambda url, **_: (Ftp(), "/" + url.partition("//")[2]))
    same(open_recording("ftp://ftp/a.csv")["a"], A)


def test_http_statuses(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(int(self.path[1:4]))

        def log_message(self, *_):
            pass

    monkeypatch.setattr("cnflow.storage.urls._DELAYS", ())
    causes = {401: "Unauthorized", 404: "no such file", 429: "Too Many", 503: "Service Unavailable"}
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for status, cause in causes.items():
            with pytest.raises(InputError if status < 429 else UnreachableError, match=cause):
                open_recording(f"http://127.0.0.1:{server.server_port}/{status}.csv")
        server.shutdown()


def unwritten(path, zeros):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 10**12)
        file.createVariable("p", "f4", ["time"], chunksizes=[1000])


PACKERS = {
    "feather": lambda path, v: feather.write_feather(
        pa.table({"a": v}), path, "zstd", chunksize=len(v)
    ),
    "parquet": lambda path, v: parquet.write_table(pa.table({"a": v}), path, compression="zstd"),
    "text": lambda path, v: parquet.write_table(pa.table({"a": ["x" * 9999] * 999}), path),
    "mat": lambda path, v: savemat(path, {"rig": {"a": v}}, do_compression=True),
    "nc": unwritten,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_the_limit_of_unpacking(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("cnflow.readers.limits.ALWAYS_UNPACKED_BYTES", 2**20)
    PACKERS[kind](path := tmp_path / f"a.{kind}", np.zeros(2**20))
    with pytest.raises(InputError, match=r"unpacks to over .* times its size"):
        open_recording(path)


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_a_damaged_file_in_swmr_mode_is_not_waited_for(read, tmp_path, monkeypatch, name):
    monkeypatch.setattr("cnflow.readers.formats.hdf5_access._READ_ATTEMPTS", 3)
    with h5py.File(tmp_path / "live", "w", libver="latest") as file:
        file.update(time=STEPS / 2, p=A)
        file.swmr_mode = True
        content = bytearray((tmp_path / "live").read_bytes())
    same(read(bytes(content), name)["p"], A)
    content[content.rindex(b"OHDR") + 20] ^= 255
    with pytest.raises(InputError, match="damaged"):
        read(bytes(content), name)


@pytest.mark.parametrize("damage", ["type", "complex", "dimensions", "size"])
def test_a_damaged_mat_file_kills_no_process(read, damage):
    savemat(file := io.BytesIO(), {"rig": {"p": A, "q": B, "name": "press"}})
    sound, damaged = {
        "type": ((9, A.nbytes), (99, A.nbytes)),
        "complex": ((6, 8, 6), (6, 8, 0x806)),
        "dimensions": ((5, 8, 1, 5), (5, 0, 1, 5)),
        "size": ((5, 8, 1, 1), (5, 8, 9999, 9999)),
    }[damage]
    words = (np.array(each, "u4").tobytes() for each in (sound, damaged))
    same(read(file.getvalue())["rig.p"], A)
    with pytest.raises(InputError, match="damaged"):
        read(file.getvalue().replace(*words, 1))
