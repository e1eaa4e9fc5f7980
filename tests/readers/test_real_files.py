"""Public recordings, against the values that their own formats' libraries give."""

from functools import cache

import numpy as np
import pytest

from cnflow import open_recording
from cnflow.readers.summary import summarise
from tests.readers.helpers import notes


@cache
def opened(path):
    recording = open_recording(path, encoding="cp1252" if "netzsch" in path.name else None)
    return recording, {each["name"]: each for each in summarise(recording)["channels"]}


# file, channels, rows, one channel, and what is known of it
# fmt: off
KNOWN = [
    ("thermal_chamber/tcsweep_1vdc_test2.dsv", 31, 6311, "box_temp",
     {"start": "2024-10-20T01:18:45", "end": "2024-10-21T15:27:39", "first": 22.99}),
    ("tga_furnace/PVC.txt", 6, 12577, "Sample Temperature", {"first": 50.02, "end": 209.615641}),
    ("tga_furnace/netzsch_example3.txt", 5, 7022, "Temp.",
     {"units": "°C", "time_units": "min", "end": 94.20083, "first": 31.061}),
    ("battery_cycler/neware_uio.csv", 21, 9065, "Voltage",
     {"units": "V", "start": "2022-05-18T16:27:52", "end": "2022-05-24T16:29:53", "first": 2.917}),
    ("battery_cycler/lgm50_rpt0.parquet", 6, 81661, "Voltage",
     {"units": "V", "time_units": "s", "start": 0, "end": 108211.11, "first": 3.6195562}),
    ("cnc_mill/experiment_01.csv", 47, 1055, "X1_ActualPosition", {"first": 198, "end": 1054}),
    ("cnc_mill/experiment_08.csv", 47, 605, "X1_ActualPosition", {"first": 144}),
    ("cnc_mill/experiment_11.csv", 47, 2314, "X1_ActualPosition", {"first": 162}),
    ("robot_tx40/pos_read_data.csv", 6, 45000, "Joint_3", {"first": -70.685, "last": -70.686}),
    ("oil_well_3w/WELL-00003_20180206182917.csv", 9, 5084, "QGL", {"missing": 5084}),
    ("oil_well_3w/WELL-00009_20170313160804.csv", 9, 6738, "P-PDG",
     {"start": "2017-03-13T16:08:04"}),
    ("oil_well_3w/WELL-00011_20140530100015.csv", 9, 1980, "P-PDG", {"first": 38043600}),
    ("pump_skab/anomaly-free.csv", 8, 9405, "Accelerometer1RMS", {"first": 0.202394}),
    ("pump_skab/other_5.csv", 10, 1155, "Pressure", {"first": -0.273216}),
    ("pump_skab/other_6.csv", 10, 1147, "Current", {"start": "2020-02-08T16:27:09"}),
    ("pump_skab/other_14.csv", 10, 905, "Current", {"start": "2020-02-08T19:16:28"}),
    ("pump_skab/valve1_0.csv", 10, 1147, "Current", {"start": "2020-03-09T10:14:33"}),
    ("pump_skab/valve2_1.csv", 10, 1063, "Current", {"start": "2020-03-09T16:16:30"}),
    ("well_log_tcpd/well_log.txt", 1, 4050, "column_1", {"first": 133530.6, "last": 110298}),
    ("machine_temperature_nab/machine_temperature_system_failure.csv", 1, 22695, "value",
     {"missing": 12, "start": "2013-12-02T21:15:00", "end": "2014-02-19T15:25:00"}),
    ("heater_tclab/tclab_step_test.csv", 4, 901, "T1", {"end": 900.02, "last": 61.84}),
    ("heater_tclab/tclab_sine_test_5min_period.csv", 4, 901, "T1", {"end": 900.01}),
    ("compressor/suct_pressure_barg.csv", 1, 4412, "Compressor suction pressure",
     {"units": "barg", "start": "2021-08-06T18:00:00"}),
    ("format_tdms/good_tdms_1.tdms", 8, 18000, "TP_ACC_LAT19_315deg_X",
     {"units": "g", "start": "2020-04-09T22:00:00", "end": "2020-04-09T22:09:59.966666667",
      "first": 0.00521885, "last": 0.00143062}),
    ("format_tdms/raw1.tdms", 7, 2000, "First  Channel",
     {"units": "Volts", "start": "2016-12-15T22:35:21", "end": "2016-12-15T22:35:21.039980",
      "first": -0.18402661, "last": 0.00091556}),
    ("format_tdms/big_endian.tdms", 2, 3500, "Phase sweep",
     {"start": 0, "end": 3.499, "last": 0.84466443}),
    ("format_mdf4/simple.mf4", 9, 563, "acc_x",
     {"units": "mg", "start": 0, "end": 10001313500, "first": 112, "last": 112}),
    ("format_mdf4/ASAP2_Demo_V171.mf4", 37, 1240, "ASAM.M.SCALAR.UBYTE.FORM_X_PLUS_4",
     {"units": "rpm", "first": 29, "last": 159}),
    ("format_historian/wincc_MainArchive0.csv", 7, 66, "Tag4",
     {"start": "2023-02-10T17:45:20", "end": "2023-02-10T17:50:47", "first": 1693, "last": 1535}),
    ("format_historian/wincc_MainArchive0.csv", 7, 65, "Tag1", {"missing": 0}),
    ("format_historian/wwtp_201301_week4.txt", 48, 2016, "Flow_total",
     {"missing": 46, "start": "2013-01-22T00:05:00", "end": "2013-01-29T00:00:00"}),
    *[(f"format_spreadsheet/ur3_cobotops.{suffix}", 23, 7409, "Current_J0",
       {"missing": 46, "start": "2022-10-26T08:17:21.847", "end": "2022-10-26T15:36:06.580",
        "first": 0.109627604}) for suffix in ("csv", "xlsx")],
    ("format_toa5/test_raw_SlimTableMem1.txt", 38, 1151, "Temperature_Avg",
     {"units": "C", "start": "2019-05-26T12:00:00", "end": "2019-07-13T10:00:00", "first": -2.071}),
    ("format_lvm/short.lvm", 2, 10, "Response (Trigger)",
     {"units": "m/s^2", "first": 1.204792, "last": 1.212775}),
    ("format_lvm/long_single_header_multi_ch.lvm", 3, 16384, "F",
     {"units": "g", "first": 0.05253, "last": 0.052073}),
    ("format_netcdf/sgpmetE13.b1.20190101.000000.cdf", 25, 1440, "temp_mean",
     {"units": "degC", "start": "2019-01-01T00:00:00", "end": "2019-01-01T23:59:00",
      "first": 1.577, "last": -4.637}),
]
# fmt: on


@pytest.mark.parametrize(
    ("file", "count", "rows", "name", "known"), KNOWN, ids=[k[0] for k in KNOWN]
)
def test_opens_with_no_options(data_dir, file, count, rows, name, known):
    _, channels = opened(data_dir / file)
    assert len(channels) == count
    assert channels[name]["samples"] == rows
    for key, value in known.items():
        expected = value if isinstance(value, str) else pytest.approx(value, rel=1e-7, abs=1e-8)
        assert channels[name][key] == expected, key


def test_packed_grid(data_dir):
    recording, _ = opened(data_dir / "format_netcdf/ERA5_DutchCoast.nc")
    assert dict(recording.sizes) == {"time": 67, "latitude": 11, "longitude": 20}
    assert len(recording.data_vars) == 5
    assert recording["swh"].values[0, 0, 0] == pytest.approx(0.87023159)
    assert np.isnan(recording["swh"].values).sum() == 7169
    assert recording["time"].values[-1] == np.datetime64("2017-10-29T18:00")


@pytest.mark.parametrize(
    ("file", "step"), [("short.lvm", 3.90625e-5), ("long_single_header_multi_ch.lvm", 0.000977)]
)
def test_lvm_steps(data_dir, file, step):
    times = opened(data_dir / "format_lvm" / file)[0]["time"].values
    np.testing.assert_allclose(np.diff(times) / np.timedelta64(1, "s"), step, atol=1e-9)


def test_overflow_cells_are_counted(data_dir):
    recording, channels = opened(data_dir / "thermal_chamber/tcsweep_1vdc_test2.dsv")
    assert sum(each["missing"] for each in channels.values()) == 4
    assert "4 overflow values" in notes(recording)


def test_mislabelled_time_unit_is_reported_and_can_be_mended(data_dir):
    path = data_dir / "format_mdf4/simple.mf4"
    assert "--time-unit" in notes(opened(path)[0])
    times = open_recording(path, time_unit="ns")["time"].values
    assert times[0] == np.datetime64("2023-06-06T20:22:25.335777")
    assert times[-1] - times[0] == np.timedelta64(10001313500, "ns")


def test_rates_keep_their_own_axes(data_dir):
    recording, _ = opened(data_dir / "format_mdf4/ASAP2_Demo_V171.mf4")
    assert set(recording.sizes.values()) == {124, 1240, 12402, 2}
    assert "$CalibrationLog" in notes(recording)
