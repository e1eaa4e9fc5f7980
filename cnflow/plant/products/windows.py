"""Bring a machine's stored windows and their drift up to date.

One file holds the summaries of the whole record. As that grows they merge into longer windows, so
the file and the time to judge it stay bounded.
"""

import json
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from cnflow.plant.products import watch, window_tasks
from cnflow.plant.products.life import ALWAYS
from cnflow.plant.products.work import Work
from cnflow.results import spans
from cnflow.results.findings import CONDITION
from cnflow.results.layout import SECOND, digest
from cnflow.results.packed import Copy
from cnflow.results.spans import Span

SUMMARIES, WINDOW_DRIFT, _STATE = (
    f"{CONDITION}/{n}" for n in ("windows.npz", "drift.nc", ".state")
)
_TASK_PERIODS = 8
_OPEN_PERIODS = 3  # the newest, which new data makes due again; their summaries are kept apart


@dataclass
class _State:
    """If it is lost, all is due."""

    due: list[Span] = field(default_factory=lambda: ALWAYS)
    asked: str = ""  # a digest of the options for which the drift and the failures hold
    failures: list[str] = field(default_factory=list)
    every: str | float | None = None


def update_windows(work: Work) -> None:
    """While its windows are switched off, a machine that has had some notes what they will lack."""
    store, options = work.store, work.machine.windows
    if options is None and not store.has(_STATE):
        return
    try:
        state = _State(**json.loads(store.read(_STATE) if store.has(SUMMARIES) else b"{}"))
    except (FileNotFoundError, ValueError, TypeError):
        state = _State()
    if due := [(each.start, each.stop) for each in work.plan.periods if each.due]:
        state.due = spans.united([*((low, high) for low, high in state.due), *due])
        _commit(work, state)  # since the knots may go on to make these periods done
    if options is None:
        return
    asking = watch.asking(work, options.limits, options.given)
    asked = digest([asking.subject, options.every, work.dropped])
    if state.due or state.asked != asked or not store.has(WINDOW_DRIFT):
        stored = store.copy(SUMMARIES) if store.has(SUMMARIES) else None
        stretches = _stretches(work, state.due if state.every == options.every else ALWAYS, stored)
        changes = _summarised(work, stretches, stored)
        task = partial(
            window_tasks.reconciled, stored, changes, options.every, work.dropped, asking
        )
        content, seen = work.workers.run(task)
        if content and seen:
            store.stage(SUMMARIES, content)
            store.stage(WINDOW_DRIFT, seen.table)
        state = _State([], asked, seen.failures if seen else [], options.every)
        _commit(work, state)
    work.outcome.failures += [f"its windows: {each}" for each in state.failures]


def _commit(work: Work, state: _State) -> None:
    work.store.stage(_STATE, json.dumps(asdict(state)).encode())
    work.commit()


def _stretches(work: Work, due: list[Span], stored: Copy | None) -> list[Span]:
    """What is due and at hand, in whole stored windows, and in parts that one task each reads."""
    touched = window_tasks.extents(stored, work.kind, due) if stored else []
    wanted = spans.common(spans.united([*due, *touched]), work.at_hand)
    # A window whose first samples are gone keeps what it has, and only gains what comes after.
    gone = spans.distance(np.array([low for low, _ in touched]), work.at_hand) > 0
    starts = [each.start for each in work.plan.periods]
    cuts = {*starts[::_TASK_PERIODS], *starts[-_OPEN_PERIODS:]}
    cuts |= {high for (_, high), is_gone in zip(touched, gone, strict=True) if is_gone}
    borders = [-np.inf, *sorted(cuts), np.inf]
    parts = (spans.clipped(wanted, *each) for each in pairwise(borders))
    return [(each[0][0], each[-1][1]) for each in parts if each]


def _summarised(work: Work, stretches: list[Span], stored: Copy | None) -> window_tasks.Changes:
    options, present = work.machine.windows, work.listing.present
    forced, unit = any(each.forced for each in work.plan.periods), SECOND if work.kind == "M" else 1
    step = min((each.step for each in present if each.step), default=0) / unit
    size = sum(each.samples for each in present)
    every = options.every if options else None
    tasks = (
        partial(window_tasks.summarised, work.window(low, high, forced), every, step, size)
        for low, high in stretches
    )
    found = [
        each
        for own in work.workers.map(tasks, len(stretches), "stretches of windows")
        for each in own
    ]
    revised = [(s, each.moved) for each in work.listing.revisions for s in each.former.covered]
    return window_tasks.Changes(
        found,
        spans.united([*(s for s, _ in revised), *(stretches if forced else [])]),
        spans.united(s for s, moved in revised if moved),
        work.plan.periods[-_OPEN_PERIODS:][0].start,
    )
