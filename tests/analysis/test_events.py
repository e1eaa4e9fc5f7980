from datetime import timedelta

import numpy as np
import pytest

from cnflow import OptionError
from tests.analysis.signals import stamps, table_of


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
