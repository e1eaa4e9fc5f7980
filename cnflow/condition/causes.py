"""Features that change together have one cause, and weak signs of one cause add up."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cnflow.condition.changes import (
    EVIDENCE,
    FEWEST,
    Change,
    History,
    Series,
    is_plain,
    judged,
    stands,
)
from cnflow.condition.evidence import against_wander
from cnflow.condition.features import Feature
from cnflow.condition.windows import MEAN

_ONSET_SDS, _ONSET_SHARE = 3, 0.1  # of the time since: closer onsets are the same
_ALIKE = 0.9  # the correlation of two courses that are the same
_HINT, _FEWEST_POOLED = 3.0, 3  # the evidence of a weak sign, and the channels that must show one
_OF_THE_SUM, _BY_CHANCE = 12.0, 2.0  # evidence: that their sum needs, and that any channel has
_LEADERS, _MOST_WEIGHT = 3, 3
_FLOOR = 0.005  # of its level: however smooth a feature is, so much is its scatter
# A late role makes all after it late, and a longer phase is a flatter one. So of features that
# show a change about as clearly, the one that names its place is reported.
_TELLING = {"level": 0.9, "size": 0.8, "slope": 0.6, "scatter": 0.6, "time": 0.5}
_OF_THE_WHOLE = 0.4


class Sign(NamedTuple):
    feature: Feature
    change: Change

    @property
    def severity(self) -> float:
        course = self.change.course
        floor = max(self.change.series.resolution, _FLOOR * abs(course.before))
        return abs(course.size) / (math.hypot(self.change.scatter, floor) or 1e-300)

    @property
    def clearness(self) -> float:
        part, measure = self.feature.part, self.feature.measure
        weight = {"cycle": _OF_THE_WHOLE, "window": 1.0}.get(part) or _TELLING.get(measure, 1)
        return self.severity * weight


Cause = list[Sign]  # the most telling first


def severity(cause: Cause) -> float:
    """Channels add as the sides of a right angle, and each counts with its worst feature."""
    worst: dict[str, float] = {}
    for sign in cause:
        worst[sign.feature.channel] = max(worst.get(sign.feature.channel, 0), sign.severity)
    return math.hypot(*worst.values())


def causes(histories: list[tuple[Feature, History]]) -> tuple[list[Cause], list[Cause]]:
    """Those that stand at the record's end, and those that are over."""
    active = _grouped([Sign(feature, own.active) for feature, own in histories if own.active])
    past = _grouped([Sign(feature, each) for feature, own in histories for each in own.episodes])
    weak = [Sign(f, own.best) for f, own in histories if not own.active and f.measure == MEAN]
    if not active and (pooled := _pooled(weak)):
        return [pooled], past
    for cause in active:
        cause += (joined := list(_following(cause[0].change, weak)))
        weak = [each for each in weak if all(each.feature is not j.feature for j in joined)]
    return active, past


def _grouped(signs: list[Sign]) -> list[Cause]:
    groups: list[Cause] = []
    for sign in sorted(signs, key=lambda each: -each.clearness):
        group = next((g for g in groups if _together(g[0].change, sign.change)), None)
        if group is None:
            groups.append(group := [])
        group.append(sign)
    return groups


def _together(one: Change, other: Change) -> bool:
    (onset, sd), (other_onset, other_sd) = _onset(one), _onset(other)
    last, other_last = one.series.rows[-1], other.series.rows[-1]
    if one.ended is not None and abs(last - other_last) > _ONSET_SHARE * (last - onset) + FEWEST:
        return False
    if abs(onset - other_onset) <= _ONSET_SDS * math.hypot(sd, other_sd) + _ONSET_SHARE * (
        last - onset
    ):
        return True
    if "sudden" in (one.course.kind, other.course.kind):
        return False
    shape = _shape(other, one.series.rows)
    return bool(np.ptp(shape) and np.corrcoef(one.course.shape, shape)[0, 1] > _ALIKE)


def _onset(change: Change) -> tuple[float, float]:
    low, high = change.row(change.course.onset + change.course.onset_sd * np.array([-1, 1]))
    return float(change.row(change.course.onset)), (high - low) / 2


def _shape(change: Change, rows: np.ndarray) -> np.ndarray:
    return np.interp(rows, change.series.rows, change.course.shape)


def _evidence(leader: Change, other: Change) -> float:
    shape = _shape(leader, other.series.rows)
    return against_wander(other.series.y, shape, other.course.run_in) if np.ptp(shape) else 0.0


def _borne_out(leader: Change, weak: list[Sign]) -> float:
    return sum(min(_evidence(leader, each.change), EVIDENCE) - _BY_CHANCE for each in weak)


def _following(leader: Change, weak: list[Sign]) -> Iterator[Sign]:
    """Those that show the leader's course, each with the size that it has there."""
    for feature, change in weak:
        series, course = change.series, change.course
        shape = _shape(leader, series.rows)
        if _evidence(leader, change) >= _HINT:
            size, before = np.polyfit(shape, series.y - course.run_in, 1)
            # One that flickers between two values has its scatter in the odd ones.
            scatter = max(change.scatter, np.std(np.diff(feature.series.y)) / math.sqrt(2))
            if abs(size) > max(scatter / 2, 2 * series.resolution):
                yield Sign(
                    feature, change._replace(course=course._replace(size=size, before=before))
                )


def _pooled(weak: list[Sign]) -> Cause | None:
    """The channels' sum, each weighed by how much it shows of the likeliest course, is judged."""
    if len(weak) < _FEWEST_POOLED:
        return None
    standing = [each.change for each in weak if stands(each.change, each.change.series)]
    if not (leaders := sorted(standing, key=lambda each: -each.evidence)[:_LEADERS]):
        return None
    leader = max(leaders, key=lambda each: _borne_out(each, weak))
    signs = list(_following(leader, weak))
    if len({each.feature.channel for each in signs}) < _FEWEST_POOLED:
        return None
    rows, parts, withins = leader.series.rows, [], []
    for _, (series, course, *_) in signs:
        # A channel that flickers between two values has hardly any scatter, and must not rule.
        scatter = max(
            course.scatter, np.std(series.y - course.fitted), abs(course.size) / _MOST_WEIGHT
        )
        weight = course.size / scatter**2
        parts.append(
            weight * np.interp(rows, series.rows, series.y - course.run_in - course.before)
        )
        withins.append(weight * series.within)
    change = judged(Series(rows, np.sum(parts, 0), 0.0, math.hypot(*withins), only_rises=True))
    if not (is_plain(change, _OF_THE_SUM) and stands(change, change.series)):
        return None
    # The weights were chosen on the same values, so the channels must also bear it out one by one.
    if _borne_out(change, weak) < EVIDENCE:
        return None
    return sorted(_following(change, weak), key=lambda each: -each.clearness) or None
