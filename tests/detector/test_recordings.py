"""Real recordings, against what another channel or their publishers say."""

import numpy as np
import pytest

import cnflow
from benchmarks import recordings, signals


def knots_of(data_dir, file, channel, **options):
    return cnflow.open_recording(data_dir / file)[channel].cn.detect(**options)


def test_recordings_with_known_knots(data_dir):
    scores = {}
    for name, _, case in recordings.recordings():
        found = case.array.cn.detect()["time"].values
        if case.places.size:
            scores[name] = signals.f1(case, found)
        else:
            assert found.size == 0, name
    assert min(scores.values()) >= 0.8, scores
    assert np.mean(list(scores.values())) >= 0.92, scores
    assert scores["chamber"] == scores["furnace"] == scores["step number"] == 1


def test_a_cyclers_steps_are_found_on_its_own_uneven_clock(data_dir):
    cycler = cnflow.open_recording(data_dir / "battery_cycler/neware_uio.csv")
    changes = np.flatnonzero(np.diff(cycler["Step Index"])) + 1
    assert cycler["Step Index"].cn.detect()["sample"].values.tolist() == changes.tolist()
    voltage = cycler["Voltage"].cn.detect()["sample"].values
    assert np.sum(np.abs(voltage[:, None] - changes).min(axis=0) <= 1) >= 27
    assert voltage.size <= 35


def test_a_chambers_sweep_outranks_the_room_round_it(data_dir):
    knots = cnflow.open_recording(data_dir / "thermal_chamber/tcsweep_1vdc_test2.dsv").cn.detect()
    swept = {"box_temp", "dut_temp", "sv_temp", "val6", "val7", "val8"}
    assert set(knots.sortby("severity")["channel_name"].values[-10:]) <= swept


def test_a_furnace_programme_is_read_exactly(data_dir):
    knots = knots_of(data_dir, "tga_furnace/PVC.txt", "Program Temperature")
    expected = [1.0, 17.0, 37.0, 131.0, 136.1, 137.2, 157.2, 194.7]
    assert knots["time"].values == pytest.approx(expected, abs=0.1)
    assert set(knots["order"].values) == {1}


def test_a_cooler_current_steps_at_each_corner_of_its_setpoint(data_dir):
    knots = knots_of(data_dir, "thermal_chamber/tcsweep_1vdc_test2.dsv", "tec_curr")
    corners = [462, 1695, 2156, 3390, 4313, 5546, 6008]
    assert np.abs(knots["sample"].values[:, None] - corners).min(axis=0).max() <= 20
    assert knots.sizes["knot"] <= 8  # the room's temperature has a corner too, at row 3,100


def test_a_pump_starts_and_stops_to_vibrate(data_dir):
    knots = knots_of(data_dir, "pump_skab/other_5.csv", "Accelerometer1RMS")
    worst = np.sort(knots.sortby("severity")["sample"].values[-2:])
    assert worst == pytest.approx([572, 982], abs=5)


def test_an_interpolated_well_temperature_has_one_corner(data_dir):
    (file,) = (data_dir / "oil_well_3w").glob("WELL-00009*.csv")
    knots = knots_of(data_dir, file, "T-TPT")
    assert knots["order"].values.tolist() == [1]
    assert 3543 <= knots["sample"].item() <= 3900  # after the publishers' onset of the fault


def test_robot_joints_change_their_acceleration_together(data_dir):
    knots = cnflow.open_recording(data_dir / "robot_tx40/pos_read_data.csv").cn.detect()
    assert np.mean(knots["order"].values == 2) > 0.97
    first, *others = (each["sample"].values for _, each in knots.groupby("channel_index"))
    for samples in others:
        assert 35 <= samples.size <= 55
        assert np.mean(np.abs(samples[:, None] - first).min(axis=1) < 150) > 0.8


def test_a_looser_rate_keeps_a_robots_knots(data_dir):
    strict, loose = (
        knots_of(data_dir, "robot_tx40/pos_read_data.csv", "Joint_6", false_alarm_rate=rate)
        for rate in (1e-7, 1e-5)
    )
    assert set(strict["time"].values) < set(loose["time"].values)
