"""Whatever the signal, the clock and the options, the table is sound."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.detector.drawn import detect
from training.simulator import look_alikes, scenes

OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "order": st.just((0, 1, 2, 3)),
        "false_alarm_rate": st.sampled_from([1e-12, 1e-4, 0.01]),
        "min_support": st.sampled_from([3, 8]),
        "max_support": st.sampled_from([8, 50, 2**14]),
        "noise_sd": st.sampled_from([1e-12, 0.01, 100.0]),
        "min_severity": st.just(0),
    },
)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    source=st.sampled_from([scenes, look_alikes]),
    length=st.sampled_from([10, 11, 16, 17, 31, 65, 3000, 3000]),
    stamps=st.sampled_from([1, 1, 7]),
    size=st.sampled_from([1, 1, 1e-30, 1e25]),
    options=OPTIONS,
)
def test_the_table_is_sound(seed, source, length, stamps, size, options):
    scene = source.draw(np.random.default_rng(seed))
    y = size * scene.y[:length]
    x = (np.arange(len(y)) if scene.x is None else scene.x[:length]) // stamps
    assume(x[0] < x[-1] and len(y) >= 2 * options.get("min_support", 5))
    knots = detect(y, x, **options)
    for name, column in knots.drop_dims("channel").variables.items():
        assert column.dtype.kind != "f" or np.isfinite(column.values).all(), name
    sample, time = knots["sample"].values, knots["time"].values
    assert np.all((x[sample - 1] <= time) & (time <= x[sample]))
    assert np.all(np.diff([0, *sample, len(y)]) >= options.get("min_support", 5))
    assert np.all((knots["severity"] >= 0) & (knots["severity"] <= 1))
    assert np.all(knots["significance"] > (2 if "false_alarm_rate" in options else 4.9))
    for side in ("support_left", "support_right"):
        assert np.all((knots[side] > 0) & (knots[side] <= options.get("max_support", 4096)))
