"""Finding files, and making one record of them."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from cnflow import InputError, open_recording
from cnflow.readers.join.combine import combine
from cnflow.readers.locate.files import find, fingerprint
from tests.readers.helpers import notes, same, stamps

T = stamps(60)
V = np.arange(60.0)


def save(path, rows, **channels):
    pd.DataFrame({"time": T, **channels}).iloc[rows].to_csv(path, index=False)


@given(
    st.lists(
        st.tuples(
            st.integers(0, 58), st.integers(1, 30), st.sets(st.sampled_from("abc"), min_size=1)
        ),
        min_size=2,
        max_size=6,
    ),
    st.booleans(),
)
def test_any_cuts_of_one_record_join_to_what_they_cover(cuts, lazy):
    truth = xr.Dataset({name: ("time", V + ord(name)) for name in "abc"}, {"time": T})
    pieces = [truth[sorted(names)].isel(time=slice(at, at + length)) for at, length, names in cuts]
    expected = xr.merge(pieces, join="outer", compat="no_conflicts")
    assert combine([each.chunk() if lazy else each for each in pieces]).equals(expected)


@pytest.mark.parametrize("indexed", [0, 1000])
def test_files_of_any_format_and_order_are_one_record(tmp_path, monkeypatch, indexed):
    monkeypatch.setattr("cnflow.readers.opening.INDEXED_SAMPLES", indexed)
    save(tmp_path / "a.csv", slice(25, 60), p=V + 100, q=V)
    xr.Dataset({"p": ("time", V[:30])}, {"time": T[:30]}).to_netcdf(tmp_path / "b.nc")
    recording = open_recording(str(tmp_path / "*"))
    same(recording["time"], T)
    same(recording["p"], np.where(V < 25, V, V + 100))
    same(recording["q"], np.where(V < 25, np.nan, V))
    assert "files overlap in 5 rows" in notes(recording)
    inputs = json.loads(recording["q"].attrs["cnflow_inputs"])
    assert inputs == [{"name": str(p), "fingerprint": fingerprint(p)} for p in find(tmp_path).paths]


def test_a_late_file_fills_a_gap(tmp_path):
    save(tmp_path / "a.csv", np.r_[0:20, 40:60], p=V)
    save(tmp_path / "b.csv", slice(20, 40), p=V)
    same(open_recording(tmp_path)["p"], V)


def test_one_file_per_sensor_loses_nothing(tmp_path):
    save(tmp_path / "a.csv", slice(0, 60, 2), p=V)
    save(tmp_path / "b.csv", slice(1, 60, 3), q=V)
    recording = open_recording(tmp_path)
    same(recording["p"], V[::2])
    same(recording["q"], V[1::3])


@pytest.mark.parametrize("timed", [False, True])
def test_files_with_no_common_clock_follow_one_another(tmp_path, timed):
    for number, values in zip((1, 2, 10), np.split(V, 3), strict=True):
        frame = pd.DataFrame({"time [s]": np.arange(20), "p": values})
        frame.iloc[:, 1 - timed :].to_csv(tmp_path / f"run{number}.csv", index=False)
    recording = open_recording(tmp_path)
    same(recording["p"], V)
    same(recording["time"], V)


def test_unlike_files_are_refused(tmp_path):
    save(tmp_path / "a.csv", slice(30), **{"p [bar]": V})
    save(tmp_path / "b.csv", slice(30, 60), **{"p [psi]": V})
    with pytest.raises(InputError, match=r"b\.csv has 'p' in units of 'psi', but .*a\.csv"):
        open_recording(tmp_path)
    same(open_recording(tmp_path, units=["p=bar"])["p"], V)
    (tmp_path / "b.csv").write_text("p [bar]\n1\n2\n")
    with pytest.raises(InputError, match=r"has no times, but .* has dates"):
        open_recording(tmp_path)


def test_find(tmp_path):
    for name in ("day10.csv", "day2.csv", "odd[1].csv", ".hidden", "~$book.xlsx", "x.csv.part"):
        (tmp_path / name).touch()
    assert [path.name for path in find(tmp_path).paths] == ["day2.csv", "day10.csv", "odd[1].csv"]
    assert find([tmp_path / "odd[1].csv", f"{tmp_path}/o*"]).paths == [tmp_path / "odd[1].csv"]
    for absent in ("*.nc", "day3.csv"):
        with pytest.raises(FileNotFoundError, match="check the"):
            find(tmp_path / absent)


def test_a_fingerprint_notices_a_replacement_that_keeps_size_and_date(tmp_path):
    path, other = tmp_path / "a", tmp_path / "b"
    path.write_text("1")
    before, stat = fingerprint(path), path.stat()
    assert fingerprint(path) == before
    other.write_text("2")
    while other.stat().st_ctime_ns == stat.st_ctime_ns:  # the file system's clock ticks slowly
        other.touch()
    os.utime(other, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    other.replace(path)
    assert fingerprint(path) != before
