import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnflow
from cnflow.channels.sources import is_in_memory
from tests.analysis.signals import stamps, steps_at
from tests.tiling.records import assert_same_table


@pytest.fixture
def path(tmp_path):
    columns = {"time": stamps(np.arange(400)), "p [bar]": steps_at(100), "q": steps_at(200)}
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


@pytest.mark.parametrize("chunks", [None, {}, {"time": -1}])
def test_xarray_opens_a_recording_lazily(path, chunks):
    data = xr.open_dataset(path, engine="cnflow", chunks=chunks, timezone="Europe/Oslo")
    assert not is_in_memory(data["p"].variable)
    expected = cnflow.open_recording(path, timezone="Europe/Oslo")
    assert_same_table(data.cn.detect(), expected.cn.detect())
    xr.testing.assert_identical(data.isel(time=[7, 3]), expected.isel(time=[7, 3]))
    xr.testing.assert_identical(data["p"][5], expected["p"][5])


def test_xarrays_other_ways_to_open(path):
    assert list(xr.load_dataset(path, engine="cnflow", drop_variables="q")) == ["p"]
    both = xr.open_mfdataset([path, path], engine="cnflow", combine="nested", concat_dim="run")
    assert both.cn.detect()["sample"].values.tolist() == [100, 100, 200, 200]
    with pytest.raises(cnflow.OptionError, match="colour"):
        xr.open_dataset(path, engine="cnflow", colour="red")
