import json

import numpy as np
import pytest
import xarray as xr

from cnflow import OptionError, write_report
from cnflow.display.recordings import CHANGED, Reopened
from cnflow.readers.locate.files import fingerprint
from tests.analysis.signals import signal, stamps
from tests.results.tables import example_table


def table_naming(paths, more):
    inputs = [
        {"name": str(path), "fingerprint": fingerprint(path)} | entry
        for path, entry in zip(paths, more, strict=True)
    ]
    return xr.Dataset(attrs={"cnflow_inputs": json.dumps(inputs)})


@pytest.mark.parametrize("clock", ["datetimes", "from zero", "none"])
def test_only_a_machines_files_near_the_knot_are_opened_and_put_in_their_place(tmp_path, clock):
    paths, entries = [tmp_path / f"{i}.nc" for i in range(6)], []
    for i, path in enumerate(paths):
        at = np.arange(100.0 * i, 100.0 * (i + 1))
        time = {"datetimes": stamps(at), "from zero": at - at[0], "none": None}[clock]
        signal(at, time).to_netcdf(path)
        start, end = (time.view(np.int64) if clock == "datetimes" else at)[[0, -1]].tolist()
        shift = 0 if clock == "datetimes" else start
        entries.append({"machine": "press", "start": start, "end": end, "shift": shift})
    recordings = Reopened(table_naming(paths, entries))
    time = stamps(350) if clock == "datetimes" else np.float64(350)
    recording = recordings("press", time)
    assert recording["y"].values.tolist() == list(range(200, 500))
    assert recording["y"].sel(time=time) == 350
    assert recordings("pump", time) is None


def test_a_file_is_found_beside_the_results_and_a_change_is_noticed(tmp_path):
    path = tmp_path / "press.nc"
    signal(np.arange(9.0)).to_netcdf(path)
    knots = table_naming([path], [{"name": "/elsewhere/press.nc"}])
    assert Reopened(knots)(None, np.float64(1)) is None
    assert not Reopened(knots, [tmp_path])(None, np.float64(1)).attrs[CHANGED]
    signal(np.arange(99.0)).to_netcdf(tmp_path / "new.nc")
    (tmp_path / "new.nc").replace(path)
    assert Reopened(knots, [tmp_path])(None, np.float64(1)).attrs[CHANGED]


def test_a_path_in_place_of_the_data_is_refused(tmp_path):
    with pytest.raises(OptionError, match="open_recording"):
        write_report(example_table(), tmp_path / "page.html", recordings="press.nc")
