"""Public recordings of repeating machines, which are read in place."""

import numpy as np
import pandas as pd
import xarray as xr

import cnflow


def test_the_hydraulic_rigs_worn_valve_switches_later(data_dir):
    flow = pd.read_parquet(data_dir / "hydraulic_rig/flow.parquet")[900 * 600 : 1400 * 600]
    valve = pd.read_parquet(data_dir / "hydraulic_rig/cycles.parquet")["valve"][900:1400].to_numpy()
    data = xr.DataArray(flow["flow"], {"time": flow["time_ms"].to_numpy() / 1e3}, "time", "flow")
    cycles = data.cn.cycles()
    assert cycles.sizes["cycle"] == 500 and cycles["role_name"][0] == "step up 1"
    delay = pd.Series(cycles["start"].values % 60).groupby(valve).median()
    assert delay.is_monotonic_decreasing and 0.25 < delay[73] - delay[100] < 0.35


def test_the_fridge_runs_for_a_quarter_of_an_hour_and_every_switching_is_a_knot(data_dir):
    power = cnflow.open_recording(data_dir / "fridge/power.parquet")["power"].load()
    cycles = power.cn.cycles()
    assert cycles.sizes["cycle"] == 191
    assert 780 < cycles["value"].sel(feature="power: hold 1, duration").median() < 900
    switchings = np.flatnonzero(np.diff(power.values > 60)) + 1
    knots = power.cn.detect()["sample"].values
    assert np.abs(switchings[:, None] - knots).min(1).max() <= 6
    assert len(knots) < 1.1 * len(switchings)


def test_a_robots_stops_are_its_oddest_cycles(data_dir):
    recording = cnflow.open_recording(data_dir / "cobot_ur3/cobot.parquet").load()
    cycles = recording[["current_j5", "cycle"]].cn.cycles("cycle")
    row = np.searchsorted(cycles["start"].values, recording["time"].values, "right") - 1
    stopped = np.isin(np.arange(cycles.sizes["cycle"]), row[recording["protective_stop"] == 1])
    assert stopped[cycles["odd"].values].mean() > 0.8 and cycles["odd"].sum() > 20
