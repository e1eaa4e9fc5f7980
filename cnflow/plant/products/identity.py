"""One cause is one finding, from its onset to its repair, however its description varies.

People are told when it is new, when its change has doubled, and when it reaches a limit.
"""

from dataclasses import replace
from uuid import uuid4

from cnflow.condition.limits import EXPECTED, REACHED
from cnflow.plant.products.sightings import LIMIT, Sightings
from cnflow.plant.products.watch import limit_key
from cnflow.results.drift import ACTIVE, DRIFT, PAST
from cnflow.results.findings import ACCEPTED, Condition, Finding
from cnflow.results.layout import Tick

_BACK = 1 / 3  # of its change: a feature that is as near to where it was has gone back
_SAME_ONSET = 0.05  # of the time since
_LIMIT_FIELDS = ("limit_value", "limit_status", "limit_time", "limit_earliest", "limit_latest")


def new_id() -> str:
    return f"f{uuid4().hex[:9]}"  # with a letter, or a spreadsheet might take it for a number


def followed(
    condition: Condition, seen: Sightings, overhaul: Tick | None
) -> tuple[list[Finding], list[Finding]]:
    """All findings, and those of them that people must be told of."""
    present, findings, news = _present(seen), [], []
    claimed: dict[int, str] = {}
    for old in condition.findings:
        if not (old.is_open and old.channels):
            findings.append(old)
            continue
        own = [i for i, each in enumerate(present) if _is_same(old, each, overhaul)]
        if free := [i for i in own if i not in claimed]:
            claimed |= dict.fromkeys(free, old.finding_id)
            kept = {
                name: getattr(old, name)
                for name in ("finding_id", "state", "note", "first_seen", "told")
            }
            finding = replace(_joined([present[i] for i in free]), last_seen=seen.last, **kept)
        elif own:
            sentence = f"{old.sentence} It goes on as part of {claimed[own[0]]}."
            finding = replace(old, state=PAST, end=seen.last, sentence=sentence)
        else:
            finding = _unseen(old, seen, overhaul)
        if finding.is_open and _is_news(finding, old):
            news.append(finding := _told(finding))
        findings.append(finding)
    for finding in (each for i, each in enumerate(present) if i not in claimed):
        if not _is_accepted_limit(finding, condition):
            finding = replace(finding, first_seen=seen.last, last_seen=seen.last)
            news.append(_told(replace(finding, finding_id=new_id())))
            findings.append(news[-1])
    for episode in (each for each in seen.findings if each.state == PAST):
        if not any(_overlap(episode, each) for each in findings):  # it came and went unseen
            findings.append(replace(episode, finding_id=new_id()))
    return findings, news


def _is_accepted_limit(finding: Finding, condition: Condition) -> bool:
    """Whether it has stayed beyond its limit ever since somebody accepted that."""
    return (
        finding.kind == LIMIT
        and condition.limits.get(limit_key(finding.feature_name, finding.limit_value or 0))
        == REACHED
        and any(e.state == ACCEPTED and _share_a_channel(e, finding) for e in condition.findings)
    )


def _present(seen: Sightings) -> list[Finding]:
    """With what windows and cycles show of one cause as one, and each with its nearest limit."""
    groups: list[list[Finding]] = []
    for finding in (each for each in seen.findings if each.state == ACTIVE):
        alike = (
            group
            for group in groups
            if group[0].kind == finding.kind == DRIFT
            and (
                _share_a_channel(group[0], finding)
                or abs(group[0].onset - finding.onset) < _SAME_ONSET * (seen.last - finding.onset)
            )
        )
        if (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(finding)
    for limit in (each.finding for each in seen.limits if each.finding):
        own = (
            g for g in groups if g[0].kind == DRIFT and any(_share_a_channel(e, limit) for e in g)
        )
        if (group := next(own, None)) is not None:
            group.append(limit)
        elif limit.limit_status == REACHED:
            groups.append([limit])
    return list(map(_joined, groups))


def _joined(parts: list[Finding]) -> Finding:
    """The most severe speaks for all, with the limit that comes first."""
    first = max(parts, key=lambda each: (each.kind != LIMIT, each.severity))
    features = (
        name for each in parts for name in [each.feature_name, *each.along_with.split("; ")]
    )
    others = [name for name in dict.fromkeys(features) if name not in ("", first.feature_name)]
    channels = sorted({name for each in parts for name in each.channels})
    joined = replace(first, along_with="; ".join(others), channels=channels)
    limits = sorted((e for e in parts if e.limit_status), key=lambda each: each.limit_time or 0)
    if limits:
        sentences = [first.sentence, *(each.sentence for each in limits if each is not first)]
        own = {name: getattr(limits[0], name) for name in _LIMIT_FIELDS}
        joined = replace(joined, sentence=" ".join(sentences), **own)
    return joined


def _share_a_channel(one: Finding, other: Finding) -> bool:
    return not set(one.channels).isdisjoint(other.channels)


def _is_same(old: Finding, new: Finding, overhaul: Tick | None) -> bool:
    """What began after a finding was last seen has another cause."""
    if overhaul is not None and old.last_seen < overhaul:
        return False
    alike = old.kind == new.kind or {old.kind, new.kind} == {DRIFT, LIMIT}
    return (
        alike and _share_a_channel(old, new) and (new.kind == LIMIT or new.onset <= old.last_seen)
    )


def _overlap(episode: Finding, other: Finding) -> bool:
    ends = [float("inf") if each.end is None else each.end for each in (episode, other)]
    return _share_a_channel(episode, other) and max(episode.onset, other.onset) <= min(ends)


def _unseen(old: Finding, seen: Sightings, overhaul: Tick | None) -> Finding:
    """A drift that no longer stands out stays open until its feature has gone back."""
    if overhaul is not None and old.onset < overhaul:
        return replace(old, state=PAST, end=overhaul)
    episodes = [each for each in seen.findings if each.end and _overlap(each, old)]
    if ends := [each.end for each in episodes if each.end and each.end > old.first_seen]:
        return replace(old, state=PAST, end=max(ends))
    for run_in in (each for each in seen.run_ins if _share_a_channel(each, old)):
        if old.onset - run_in.onset <= 2 * _SAME_ONSET * (old.first_seen - run_in.onset):
            return replace(old, state=PAST, end=run_in.end, sentence=run_in.sentence)
    level = seen.levels.get(old.feature_name)
    if level is not None and old.before is not None and old.change:
        stays = not (level - old.before) / old.change < _BACK
    else:
        stays = not seen.judged and bool(seen.remarks)
    return replace(old, last_seen=seen.last) if stays else replace(old, state=PAST, end=seen.last)


def _is_news(finding: Finding, old: Finding) -> bool:
    name = finding.feature_name if finding.told.get(finding.feature_name) else "severity"
    return (
        finding.sizes[name] >= 2 * finding.told[name]
        or (finding.limit_status == REACHED and REACHED not in finding.told)
        or (
            finding.limit_status == EXPECTED
            and old.state == ACTIVE
            and EXPECTED not in finding.told
        )
    )


def _told(finding: Finding) -> Finding:
    limits = {EXPECTED: 1.0, finding.limit_status: 1.0} if finding.limit_status else {}
    return replace(finding, told=finding.told | finding.sizes | limits)
