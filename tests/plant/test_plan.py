"""What is due follows from the ledger and a listing alone."""

from dataclasses import replace

import numpy as np

from cnflow.plant.inputs.input import Input, Listing
from cnflow.plant.plan import plan
from cnflow.plant.store.ledger import Dropped, Entry
from cnflow.results.layout import DAY, SECOND
from cnflow.results.methods import Method

METHOD = Method("1.0.0", "", {"order": [0]}, [], {})
PERIOD = DAY // 4  # at one sample a second


def file(number):
    """Three hours of samples."""
    times = (number * PERIOD // 2, (number + 1) * PERIOD // 2 - SECOND)
    return Input(f"{number}.csv", "v1", "", None, "M", ("p",), 10_800, SECOND, SECOND, (times,))


FILES = [file(number) for number in range(10)]
LEDGER = [
    Entry(each.start, {"": each.stop}, each.present, [METHOD])
    for each in plan([], Listing(FILES), METHOD, 4096).periods
]


def due(files, method=METHOD, ledger=LEDGER, **more):
    periods = plan(ledger, Listing(files), method, 4096, **more).periods
    return sorted(each.start // PERIOD for each in periods if each.due)


def test_all_is_due_at_first_and_nothing_then():
    assert due(FILES, ledger=[]) == [0, 1, 2, 3, 4]
    assert LEDGER[-1].stop == np.inf
    assert due(FILES) == due(FILES[7:]) == due([]) == []


def test_a_changed_file_makes_due_the_periods_that_it_reaches():
    assert due([*FILES[:3], replace(FILES[3], fingerprint="v2")]) == [1, 2]
    assert due([file(10), file(11)]) == [4, 5]


def test_a_period_that_is_only_closed_needs_no_analysis():
    files = [*FILES, file(10), file(11)]
    for analysed, settled in (([], False), ([file(10)], True)):
        newest = replace(LEDGER[-1], inputs=[*LEDGER[-1].inputs, *analysed])
        closed, opened = plan([*LEDGER[:-1], newest], Listing(files), METHOD, 4096).periods[4:]
        assert (closed.due, closed.settled, opened.settled) == (True, settled, False)


def test_options_and_backfills_make_due_only_what_has_samples():
    assert due(FILES[6:], METHOD._replace(options={})) == [3, 4]
    assert due(FILES[6:], backfill=(0, 4 * PERIOD)) == [3]
    assert due(FILES, METHOD._replace(version="2.0", detector="other")) == []


def test_a_dropped_range_is_due_without_any_file():
    assert due([], dropped=[Dropped(PERIOD + SECOND, PERIOD + 2 * SECOND, ("*",))]) == [0, 1]


def test_periods_that_share_a_stored_result_are_due_together():
    whole = Entry(0, {"": np.inf}, FILES, [METHOD])
    assert due(FILES, ledger=[whole], backfill=(2 * PERIOD, 3 * PERIOD)) == [0, 1, 2, 3, 4]
