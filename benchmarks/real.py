"""Real recordings: cnflow with no arguments, beside skchange tuned with the truth in hand.

skchange's own penalty is meant for white noise and gives hundreds of knots here. So it is told
whether to look for steps or kinks, and gets the detector and penalty that score best.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import cnflow  # noqa: F401
from benchmarks import peers
from benchmarks.figures import Figure
from benchmarks.recordings import FOLDER, recordings
from benchmarks.signals import Case, f1

# A penalty is a multiple of one of these, taken of values in unit noise.
UNITS: dict[str, Callable[[np.ndarray], float]] = {
    "noise² log n": lambda values: math.log(values.size),
    "noise × spread": np.std,
    "spread²": np.var,
    "range²": lambda values: np.ptp(values) ** 2,
    "spread² of differences": lambda values: np.diff(values).var(),
}
LEVELS_PER_DECADE, DECADES = 8, 14  # further down, scores are rounding errors
KINDS = ("steps", "kinks")


class Setting(NamedTuple):
    detector: str
    unit: str
    level: int

    @property
    def multiple(self) -> float:
        return 10 ** (self.level / LEVELS_PER_DECADE)


class Sweep:
    """skchange on one recording, and the F1 of every setting that is worth trying."""

    def __init__(self, name: str, order: int, case: Case) -> None:
        self.name, self.kind, self.case = name, KINDS[order > 0], case
        self._time, self._values = peers.scaled(case)
        self._units = {unit: size(self._values) for unit, size in UNITS.items()}
        self._detectors = peers.tunable(self._values, steps=order == 0)
        self.scores = dict(self._scores()) if case.places.size else {}

    def places(self, setting: Setting) -> np.ndarray:
        penalty = setting.multiple * self._units[setting.unit]
        return peers.between(self._time, self._detectors[setting.detector](penalty))

    def best(self, detector: str | None = None) -> Setting:
        allowed = (each for each in self.scores if detector in (None, each.detector))
        return max(allowed, key=self.scores.__getitem__)

    def _scores(self) -> Iterator[tuple[Setting, float]]:
        """From a penalty that no change can pay, down to one that floods the recording."""
        for unit, size in self._units.items():
            top = math.ceil(LEVELS_PER_DECADE * math.log10(np.sum(self._values**2) / size))
            for detector in self._detectors:
                for level in range(top, top - DECADES * LEVELS_PER_DECADE, -1):
                    found = self.places(setting := Setting(detector, unit, level))
                    yield setting, f1(self.case, found)
                    if found.size > 20 * self.case.places.size:  # F1 is below 0.1
                        break


def measure() -> Iterator[Figure]:
    if not FOLDER.is_dir():
        print("  (the real recordings are absent)")
        return
    sweeps = [Sweep(*each) for each in recordings()]
    marked = [each for each in sweeps if each.scores]
    totals = {kind: _totals([each for each in marked if each.kind == kind]) for kind in KINDS}

    def mean_f1(settings: dict[str, Setting]) -> float:
        return sum(totals[kind][settings[kind]] for kind in KINDS) / len(marked)

    by_unit = {unit: _best_shared(totals, unit) for unit in UNITS}
    for unit, settings in by_unit.items():
        yield Figure(f"mean F1, skchange, one multiple of {unit}", mean_f1(settings))
    shared = {
        "one penalty": max(by_unit.values(), key=mean_f1),
        "one per kind": {kind: max(each, key=each.__getitem__) for kind, each in totals.items()},
    }
    for tuning, settings in shared.items():
        for kind, each in settings.items():
            yield Figure(f"{tuning}, {kind}: {each.detector}; {each.unit} times", each.multiple)
    detectors = {kind: _best_detector([s for s in marked if s.kind == kind]) for kind in KINDS}

    scores = defaultdict(list)
    for sweep in sweeps:
        case, true = sweep.case, sweep.case.places.size
        chosen = {tuning: settings[sweep.kind] for tuning, settings in shared.items()}
        if true:
            chosen["own penalty"] = sweep.best(detectors[sweep.kind])
            chosen["own penalty and detector"] = sweep.best()
        found = {"cnflow": case.array.cn.detect()["time"].values}
        found |= {f"skchange, {tuning}": sweep.places(each) for tuning, each in chosen.items()}
        for who, places in found.items():
            ours, title = who == "cnflow", f"{sweep.name}: knots for {true} true ones, {who}"
            yield Figure(title, places.size, at_most=1 if ours and not true else None)
            if true:
                scores[who].append(f1(case, places))
                yield Figure(f"{sweep.name}: F1, {who}", scores[who][-1], 0.7 if ours else None)
    for who, each in scores.items():
        yield Figure(f"mean F1, {who}", np.mean(each), 0.95 if who == "cnflow" else None)


def _totals(sweeps: list[Sweep]) -> dict[Setting, float]:
    """Each setting's sum of F1; one beyond a recording's sweep counts as 0 there."""
    totals: dict[Setting, float] = defaultdict(float)
    for sweep in sweeps:
        for setting, score in sweep.scores.items():
            totals[setting] += score
    return totals


def _best_shared(totals: dict[str, dict[Setting, float]], unit: str) -> dict[str, Setting]:
    """The best multiple of `unit` for all recordings, with the best detector for each kind."""
    steps, kinks = ([each for each in totals[kind] if each.unit == unit] for kind in KINDS)
    alike = ({"steps": a, "kinks": b} for a in steps for b in kinks if a.level == b.level)
    return max(alike, key=lambda pair: sum(totals[kind][pair[kind]] for kind in KINDS))


def _best_detector(sweeps: list[Sweep]) -> str:
    """The detector that scores best if each recording has its own penalty."""
    names = sorted({setting.detector for setting in sweeps[0].scores})
    return max(names, key=lambda name: sum(each.scores[each.best(name)] for each in sweeps))
