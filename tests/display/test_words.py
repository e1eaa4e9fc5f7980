import numpy as np
import pytest

from cnflow.display import words
from cnflow.display.drift_words import dated
from tests.analysis.signals import stamps, table_of


@pytest.mark.parametrize(
    ("order", "jump", "units", "expected"),
    [
        (0, 2500, "m s-1", "+2,500 ± 490 m s-1"),
        (1, -2, "bar s-1", "-2 ± 0.39 bar/s"),
        (1, 5 / 60, "°C s-1", "+5 ± 0.98 °C/min"),
        (2, 1e-7, "m s-2", "+1.3 ± 0.25 m/h²"),
        (1, 0.01, "step-1", "+0.01 ± 0.002 per unit"),
    ],
)
def test_a_jump_is_given_in_units_that_suit_it(order, jump, units, expected):
    knots = table_of([1], order, jump=jump, jump_sd=abs(jump) / 10, jump_units=units)
    assert words.describe(knots, np.array([0]))[0]["jump"] == expected


def test_a_small_change_of_a_high_level_stays_visible():
    knots = table_of([1], 0, before=101325.2, after=101327.9, jump=2.7, quality=9)
    (knot,) = words.describe(knots, np.array([0]))
    assert (knot["change"], knot["flags"]) == ("101325.2 → 101327.9", "near gap, rounded")
    knots = table_of([1], 0, before=-3e-16, after=1.5, jump=1.5)
    assert words.describe(knots, np.array([0]))[0]["change"] == "0 → 1.5"


def test_a_time_has_as_many_digits_as_are_known():
    time = stamps(59.9996)
    assert words.moment(time, 2e-4) == "2026-03-01 08:00:59.9996"
    assert words.moment(time, 1) == "2026-03-01 08:01:00"
    assert words.moment(time, 30) == "2026-03-01 08:01"
    assert words.moment(np.float64(137.4321), 0.03, "m") == "137.43 m"
    assert words.moment(np.float64(41_949.7), 2_200, "s") == "42000 s"


@pytest.mark.parametrize(
    ("sd", "zone", "expected"),
    [
        (0, "", "Sun 2026-03-01 09:23:55"),
        (400, "", "Sun 2026-03-01 09:20"),
        (9_000, "Asia/Kolkata", "Sun 2026-03-01 15:00 IST"),
        (9_000, "Pacific/Kiritimati", "Sun 2026-03-01 23:00 +14"),
        (90_000, "Pacific/Honolulu", "Sat 2026-02-28"),
    ],
)
def test_a_date_is_rounded_on_its_own_clock(sd, zone, expected):
    assert dated(stamps(5035), zone, sd) == expected
