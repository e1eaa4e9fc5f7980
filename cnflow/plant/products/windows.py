"""Bring a machine's stored windows and their drift up to date.

One file holds the summaries of the whole record. As that grows they merge into longer windows, so
the file and the time to judge it stay bounded.
"""

import json
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cnflow.condition.windows import checked_every
from cnflow.plant.products import watch, window_tasks
from cnflow.plant.products.life import ALWAYS
from cnflow.plant.products.work import Work
from cnflow.results import spans
from cnflow.results.findings import CONDITION
from cnflow.results.layout import SECOND, Tick, digest
from cnflow.results.packed import Copy
from cnflow.results.spans import Span

SUMMARIES, WINDOW_DRIFT, _STATE = (
    f"{CONDITION}/{n}" for n in ("windows.npz", "drift.nc", ".state")
)
_TASK_PERIODS = 8


@dataclass
class _State:
    """If it is lost, all that is at hand is due."""

    seen: list[str] = field(default_factory=list)  # a digest of each input that is summarised
    ends: dict[str, Tick] = field(default_factory=dict)  # of those that grow, by their kinship
    every: str | float | None = None
    asked: str = ""  # a digest of the options for which the drift and the failures hold
    failures: list[str] = field(default_factory=list)


def update_windows(work: Work) -> None:
    """What is due follows from its own list of inputs, so it catches up after any failure."""
    store, present = work.store, {digest([e.version, e.stretches]): e for e in work.listing.present}
    if (options := work.machine.windows) is None:
        return
    try:
        state = _State(**json.loads(store.read(_STATE) if store.has(SUMMARIES) else b"{}"))
    except (FileNotFoundError, ValueError, TypeError):
        state = _State()
    due = [(each.start, each.stop) for each in work.plan.periods if each.forced]
    for each in map(present.__getitem__, present.keys() - state.seen):
        since = spans.after(state.ends.get(digest(each.kinship), -np.inf))
        due += spans.clipped(each.times, since, np.inf)
    due = spans.united(due) if state.asked and state.every == options.every else ALWAYS
    asking = watch.asking(work, options.limits, options.given)
    asked = digest([asking.subject, work.dropped])
    if due or state.asked != asked or not store.has(WINDOW_DRIFT):
        stored = store.copy(SUMMARIES) if store.has(SUMMARIES) else None
        changes, failed = _summarised(work, options.every, _stretches(work, due, stored))
        task = partial(
            window_tasks.reconciled, stored, changes, options.every, work.dropped, asking
        )
        content, seen = work.workers.run(task)
        if content and seen:
            store.stage(SUMMARIES, content)
            store.stage(WINDOW_DRIFT, seen.table)
        done = {key: each for key, each in present.items() if not spans.common(each.times, failed)}
        ends = {digest(each.kinship): each.end for each in done.values() if each.lineage}
        state = _State(sorted(done), ends, options.every, asked, seen.failures if seen else [])
        store.stage(_STATE, json.dumps(asdict(state)).encode())
        work.commit()
    work.outcome.failures += [f"its windows: {each}" for each in state.failures]


def _stretches(work: Work, due: list[Span], stored: Copy | None) -> list[Span]:
    """What is due and at hand, in whole stored windows, and in parts that one task each reads."""
    touched = window_tasks.extents(stored, work.kind, due) if stored else []
    wanted = spans.common(spans.united([*due, *touched]), work.at_hand)
    # A window whose first samples are gone keeps what it has, and only gains what comes after.
    gone = spans.distance(np.array([low for low, _ in touched]), work.at_hand) > 0
    cuts = {each.start for each in work.plan.periods[::_TASK_PERIODS]}
    cuts |= {high for (_, high), is_gone in zip(touched, gone, strict=True) if is_gone}
    borders = [-np.inf, *sorted(cuts), np.inf]
    parts = (spans.clipped(wanted, *each) for each in pairwise(borders))
    return [(each[0][0], each[-1][1]) for each in parts if each]


def _summarised(
    work: Work, every: Any, stretches: list[Span]
) -> tuple[window_tasks.Changes, list[Span]]:
    """With the stretches that have failed, each of which fails alone."""
    present, unit = work.listing.present, SECOND if work.kind == "M" else 1
    forced = any(each.forced for each in work.plan.periods)
    step = min((each.step for each in present if each.step), default=0) / unit
    size, width = sum(each.samples for each in present), checked_every(every, work.kind)
    tasks = (
        partial(window_tasks.summarised, work.window(low, high, forced), width, step, size)
        for low, high in stretches
    )
    found, failed = [], []
    results = work.workers.map(tasks, len(stretches), "stretches of windows")
    for stretch, result in zip(stretches, results, strict=True):
        if isinstance(result, str):
            failed.append(stretch)
            work.outcome.failures.append(result)
        else:
            found += result
    revised = [(s, each.moved) for each in work.listing.revisions for s in each.former.covered]
    lenient = spans.united([*(s for s, _ in revised), *(stretches if forced else [])])
    return window_tasks.Changes(found, lenient, spans.united(s for s, m in revised if m)), failed
