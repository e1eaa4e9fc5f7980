"""A plant in a scratch folder, and records with known knots to fill it with."""

from itertools import pairwise

import numpy as np
import xarray as xr

from cnflow import open_knots
from cnflow.plant.config import read_plant
from cnflow.plant.update import Listener, update

# At one sample a second, a period is 6 h and starts at midnight.
START = np.datetime64("2024-03-01T00:00", "ns")
PERIOD = 21_600
MACHINE = '[[machine]]\nname = "press"\nsource = "data/*"\n'


def record(samples, steps=(), kinks=(), seconds=1.0, seed=0, start=START):
    """`pressure` steps just before, and `level` kinks at, the given sample numbers."""
    rng, index = np.random.default_rng(seed), np.arange(samples)
    pressure, level = rng.normal(0, 0.1, (2, samples))
    for i, place in enumerate(steps):
        pressure += 2 * (-1) ** i * (index >= place)
    for i, place in enumerate(kinks):
        level += 0.004 * (-1) ** i * np.maximum(index - place, 0)
    times = start + (index * seconds * 1e9).round().astype("m8[ns]")
    channels = {"pressure": (pressure, "bar"), "level": (level, "m")}
    variables = {name: ("time", v, {"units": units}) for name, (v, units) in channels.items()}
    return xr.Dataset(variables, {"time": times})


class Site:
    def __init__(self, folder, configuration=MACHINE):
        self.folder, self.data, self.results = folder, folder / "data", folder / "results"
        self.data.mkdir(parents=True)
        self.toml = folder / "plant.toml"
        self.toml.write_text(configuration)

    def drop(self, name, data):
        """Write a file as a logger would: whole, then renamed."""
        data.to_netcdf(self.data / ".arriving")
        return (self.data / ".arriving").replace(self.data / name)

    def drop_split(self, data, borders):
        edges = pairwise([0, *borders, data.sizes["time"]])
        return [self.drop(f"{a:07}.nc", data.isel(time=slice(a, b))) for a, b in edges]

    def attempt(self, **arguments):
        return update(read_plant(self.toml).machines[0], **arguments)

    def run(self, **arguments):
        outcome = self.attempt(**arguments)
        assert not outcome.failures, outcome.failures
        return outcome

    def knots(self, **choice):
        """Without their ids, which tell where each was first seen, and so differ by history."""
        return open_knots(self.results, **choice).drop_vars("knot_id")

    def stamps(self, pattern="*"):
        """What changes when a file is written again. A pattern passes over the windows' drift."""
        files = [path for path in self.results.rglob(pattern) if path.is_file()]
        files = [path for path in files if pattern == "*" or path.parent.name != "condition"]
        return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


class Receiver(Listener):
    """It knows a repeat by its id."""

    def __init__(self):
        self.received, self.deliveries = {}, 0

    def deliver(self, messages):
        self.deliveries += 1
        for each in messages:
            assert self.received.setdefault(each.id, each) == each

    def payloads(self, event):
        return [each.payload for each in self.received.values() if each.event == event]


def from_scratch(folder, data, configuration=MACHINE):
    site = Site(folder, configuration)
    site.drop("all.nc", data)
    site.run()
    return site.knots()


def samples_of(knots, channel):
    return knots["sample"].values[knots["channel_name"].values == channel].tolist()


def assert_same_knots(found, expected, samples=40):
    """The same events, as far as two detections on different stretches can agree."""
    for name in ("channel_name", "order"):
        assert found[name].values.tolist() == expected[name].values.tolist()
    np.testing.assert_allclose(found["sample"], expected["sample"], atol=samples)
    np.testing.assert_allclose(found["jump"], expected["jump"], rtol=0.1)
