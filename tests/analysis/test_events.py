from datetime import timedelta

import numpy as np
import pytest

import cnflow
from cnflow import OptionError
from tests.analysis.signals import fleet, stamps, table_of


def test_knots_within_their_uncertainty_form_one_event():
    names = ["flow", "flow", "load", "valve", "valve"]
    times = stamps([100.5, 500, 500.1, 100, 900])
    knots = table_of(times, 0, names, time_sd=[0.2, 1, 1, 0.1, 1], severity=[1, 2, 3, 4, 5])
    events = knots.cn.events()
    assert events["event_index"].values.tolist() == [0, 1, 1, 0, 2]
    assert events["channels"].values.tolist() == ["valve, flow", "flow, load", "valve"]
    assert events["first_channel"].values.tolist() == ["valve", "flow", "valve"]
    assert events["lead_is_certain"].values.tolist() == [True, False, False]
    assert events["severity"].values.tolist() == [4, 3, 5]
    np.testing.assert_allclose(events["lead"], [0.5, 0.1, np.nan])
    np.testing.assert_array_equal(events["time"], stamps([100, 500, 900]))


def test_a_vague_knot_does_not_join_two_sharp_events():
    knots = table_of([10, 20, 16], 0, ["a", "b", "c"], time_sd=[0.1, 0.1, 50])
    assert knots.cn.events()["channels"].values.tolist() == ["a", "c, b"]


@pytest.mark.parametrize("tolerance", [60, "1min", timedelta(minutes=1), np.timedelta64(1, "m")])
def test_a_tolerance_replaces_the_uncertainties_and_does_not_chain(tolerance):
    knots = table_of(stamps([0, 50, 100, 150]), 0, list("abcd"), time_sd=[0.1, 0.1, 99, 99])
    assert knots.cn.events(tolerance)["channels"].values.tolist() == ["a, b", "c, d"]


def test_an_event_has_one_machine_and_each_channel_once():
    knots = table_of([5, 5.1, 5, 5], 0, list("aabc")).assign(machine=("knot", list("xxxy")))
    events = knots.cn.events()
    assert events["channels"].values.tolist() == ["a, b", "a", "c"]
    assert events["machine"].values.tolist() == ["x", "x", "y"]


def test_no_knots_give_no_events():
    assert table_of(stamps([]), 0).cn.events().sizes == {"event": 0, "knot": 0}


@pytest.mark.parametrize("tolerance", [-1, "soon", "5", "-3s", ""])
def test_a_wrong_tolerance_is_refused(tolerance):
    with pytest.raises(OptionError, match="tolerance"):
        table_of(stamps([1]), 0).cn.events(tolerance)


def knots_at(**times):
    names = np.repeat(list(times), [len(each) for each in times.values()])
    return table_of(np.concatenate(list(times.values())), 0, names, time_sd=0.5)


def delays_of(events):
    return dict(zip(events["channel_name"].values, events["delay"].values, strict=True))


@pytest.mark.parametrize("seed", range(5))
def test_a_usual_delay_is_learned_despite_missing_and_stray_knots(seed):
    rng = np.random.default_rng(seed)
    valve = np.cumsum(rng.uniform(400, 700, 30))
    heat = np.r_[np.delete(valve + rng.uniform(30, 60, 30), [3, 11]), valve[[5, 20]] + 250]
    events = knots_at(heat=heat, valve=valve, flow=valve[::2] + 8).cn.events()
    assert events.sizes["event"] == 32
    np.testing.assert_array_equal(events["time"][events["first_channel"] == "valve"], valve)
    assert delays_of(events) == pytest.approx({"valve": 0, "flow": 8, "heat": 45}, abs=7)


def test_a_late_answer_joins_its_cause_and_not_a_busy_bystander():
    rng = np.random.default_rng(0)
    valve = np.cumsum(rng.uniform(400, 700, 30))
    busy = rng.uniform(0, valve[-1], 500)
    events = knots_at(valve=valve, heat=valve + rng.uniform(30, 60, 30), busy=busy).cn.events()
    assert (
        sum({"valve", "heat"} <= set(each.split(", ")) for each in events["channels"].values) >= 28
    )


def test_unrelated_channels_seldom_get_a_delay():
    rng = np.random.default_rng(0)
    tables = [knots_at(a=rng.uniform(0, 1e4, 20), b=rng.uniform(0, 1e4, 20)) for _ in range(60)]
    assert sum(each.cn.events()["delay"].notnull().any() for each in tables) <= 4


def test_the_steps_of_a_sequence_stay_apart():
    starts = 100.0 * np.arange(50)
    assert knots_at(clamp=starts, eject=starts + 40).cn.events().sizes["event"] == 100


def test_labels_part_the_machines():
    knots = fleet().cn.detect()
    assert knots.cn.events(500)["site"].values.tolist() == ["north", "south"]
    assert knots.cn.events(500, by="sensor")["sensor"].values.tolist() == ["p", "q"]
    assert knots.cn.events(500, by=[])["channel_count"].values.tolist() == [4]
    with pytest.raises(OptionError, match="'line', but the table's labels are 'machine'"):
        knots.cn.events(by="line")


def test_a_robots_six_joints_have_48_corners_together(data_dir):
    """Its 13 moves are 9 trapezoids of speed and 4 triangles."""
    robot = cnflow.open_recording(data_dir / "robot_tx40/pos_read_data.csv").compute()
    knots = robot.cn.detect()
    events = knots.cn.events()
    assert abs(events.sizes["event"] - 48) <= 2
    errors = [abs(robot - robot.cn.spline(t)).to_dataarray().max() for t in (events, knots)]
    assert errors[0] < errors[1] / 2
