"""Bring a machine's stored cycles and their drift up to date.

This comes before the knots, whose plan says what is due, and whose commits replace the copy of the
newest samples. What is still to do is committed first, so a killed run loses nothing.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property, partial
from itertools import compress, islice, pairwise

import numpy as np

from cnflow.condition.changes import FEWEST
from cnflow.errors import InputError, OptionError
from cnflow.phrases import counted, listed
from cnflow.plant.config.machines import CycleOptions
from cnflow.plant.products.cycle_tasks import (
    Circumstances,
    Piece,
    Scales,
    cut,
    learn,
    learn_recipes,
    reconcile,
)
from cnflow.plant.products.cycle_watch import is_same_work, watch_cycles
from cnflow.plant.products.life import ALWAYS, Learned, Life
from cnflow.plant.products.watch import Asking, asking
from cnflow.plant.products.work import Work
from cnflow.plant.store.ledger import dropped_times
from cnflow.results import spans
from cnflow.results.layout import Tick, digest, period_name, period_start, spelt
from cnflow.results.packed import Copy
from cnflow.results.spans import Span
from cnflow.results.stored_cycles import CYCLES, DRIFT, WATCHED_FILES, WITHDRAWN, cycle_files, lives

_LEARNING_SAMPLES = 2**23
_RECIPE_CYCLES = 2048  # before an odd one, among which a new recipe is looked for
_PIECES = 32  # of a file of cycles, each of which one task cuts
_LOOKED_AT = 100  # lengths of a cycle, at the end of a record in which none is found any more


def update_cycles(work: Work) -> None:
    """While its cycles are switched off, a machine that has had some notes what they will lack."""
    options, due = work.machine.cycles, [(e.start, e.stop) for e in work.plan.periods if e.due]
    if options is None and not work.store.has(CYCLES):
        return
    all_lives = _lives(work, options)
    for life in all_lives:
        life.owe(due)
        life.save()
    work.commit()
    if options is None:
        return
    begun = [life for life in all_lives if life.start < life.end and life.start <= work.newest]
    for life in begun[:-1]:
        try:
            _Pass(work, options, life, is_present=False).update()
        except (InputError, OptionError) as error:  # for which an overhaul may be the remedy
            work.outbox.discard()
            work.outcome.notes.append(f"the cycles in {life.name} stay as they are: {error}")
    _Pass(work, options, begun[-1], is_present=True).update()


def _lives(work: Work, options: CycleOptions | None) -> list[Life]:
    """One whose overhaul was taken back is kept, since its inputs may be gone."""
    store = work.store
    names = {start: f"{CYCLES}/{each.name}" for start, each in lives(store.folder, True)}
    in_force = {start for start, _ in lives(store.folder)}
    if options is not None:
        in_force = {-np.inf, *work.overhauls}
    for start in in_force - names.keys():
        names[start] = f"{CYCLES}/{period_name(start).removesuffix('.nc')}"
    for start, name in names.items():
        if start in in_force and store.has(f"{name}/{WITHDRAWN}"):
            store.remove(f"{name}/{WITHDRAWN}")
        elif start not in in_force and not store.has(f"{name}/{WITHDRAWN}"):
            note = f"the overhaul of {spelt(start)} was taken back; its cycles are kept in {name}"
            store.stage(f"{name}/{WITHDRAWN}", f"{note}\n".encode())
            work.outcome.notes.append(note)
    ends = dict(pairwise([*sorted(in_force), np.inf]))
    return [Life(store, names[start], start, ends.get(start, start)) for start in sorted(names)]


class _Pass:
    def __init__(self, work: Work, options: CycleOptions, life: Life, is_present: bool) -> None:
        self.work, self.options, self.life, self.is_present = work, options, life, is_present
        self.state, self.forced = life.state, any(each.forced for each in work.plan.periods)

    def update(self) -> None:
        work, life, state, options = self.work, self.life, self.state, self.options
        asked = digest([options.starts, options.channel, self._asking.subject, self.is_present])
        if life.learned:
            self._owe_what_is_lost(life.learned)
        if state.due or state.asked != asked:
            state.asked, state.notes, state.failures = "", [], []
            if typical := life.learned or self._learn():
                odd = self._refresh(typical)
                if (fuller := self._with_new_recipes(typical, odd)) is not typical:
                    self._refresh(fuller)
                self._watch(fuller)
            state.due, state.asked = [], asked
        self._commit()
        if self.is_present:
            work.outcome.notes += state.notes
            work.outcome.failures += state.failures

    def _commit(self) -> None:
        self.life.save()
        self.work.commit()

    def _owe_what_is_lost(self, typical: Learned) -> None:
        life, store, scales = self.life, self.work.store, Scales.of(typical, self.work.kind)
        for name in {*self.state.files, *(path.name for path in life.folder.glob("*.nc"))}:
            if store.has(f"{life.name}/{name}"):
                store.check(f"{life.name}/{name}")
            if not store.has(f"{life.name}/{name}"):
                life.stage(name, None)
                self.state.asked = ""
                if (start := period_start(name)) is not None:
                    life.owe([(start - scales.near, start + scales.file_width + scales.near)])

    @cached_property
    def _at_hand(self) -> list[Span]:
        return spans.clipped(self.work.at_hand, self.life.start, self.life.end)

    @cached_property
    def _step(self) -> float:
        return min((each.step for each in self.work.listing.present if each.step), default=1)

    def _learned_from(
        self, low: Tick, high: Tick, *options: str | None
    ) -> tuple[Learned | None, int]:
        window = self.work.window(low, min(spans.after(high), self.life.end), self.forced)
        return self.work.workers.run(partial(learn, window, *options))

    def _learn(self) -> Learned | None:
        """From the first samples of the life; or if the machine stood still then, the newest."""
        if not (times := self._at_hand):
            return None
        options, first, last = self.options, times[0][0], times[-1][1]
        length = type(first)(_LEARNING_SAMPLES * self._step)
        for low in dict.fromkeys([first, max(last - length, first)]):
            typical, count = self._learned_from(low, low + length, options.starts, options.channel)
            if typical:
                self.life.keep(typical)
                self.life.owe(ALWAYS)
                self._commit()
                self.work.outcome.notes.append(
                    f"its typical cycle was learned from {count:,} cycles"
                )
                return typical
        lack = f"no cycles yet: the typical one is learned from over {FEWEST}"
        if options.limits and not count:
            self.state.failures.append(
                f"nothing repeats, so the limit of {listed(options.limits)} cannot be checked; "
                "name cycles.channel or cycles.starts, or wait for more cycles"
            )
        self.state.notes.append(
            lack + ", and until then no limit is checked" * bool(options.limits)
        )
        return None

    def _with_new_recipes(self, typical: Learned, odd: list[Span]) -> Learned:
        """They are looked for round `odd` cycles, before those can pass for a drift."""
        work, life, step = self.work, self.life, self._step
        length = Scales.of(typical, work.kind).length
        reach = type(step)(min(_RECIPE_CYCLES * length, _LEARNING_SAMPLES // 2 * step))
        for low, high in _cut_up(spans.united(odd), reach):
            window = work.window(max(low - reach, life.start), min(high, life.end), self.forced)
            if fuller := work.workers.run(partial(learn_recipes, window, typical)):
                life.keep(typical := fuller)
                life.owe(ALWAYS)
                self._commit()
                work.outcome.notes.append(
                    f"it now works to {len(typical.model.recipes)} recipes; if none is new, look "
                    "at the last one's cycles for a fault"
                )
        return typical

    def _refresh(self, typical: Learned) -> list[Span]:
        """Returns the stretches that have odd cycles."""
        work, life, scales = self.work, self.life, Scales.of(typical, self.work.kind)
        width = scales.file_width
        if (typical.starts, typical.channel) != (self.options.starts, self.options.channel):
            self.state.notes.append(
                "its cycles are cut as when they were learned; to follow the new channel or "
                "starts, enter a day in cycles.overhauls"
            )
        stored = [(start, start + width) for start, _ in cycle_files(life.folder)]
        due = spans.united((low - scales.reach, high) for low, high in self.state.due)
        due = spans.common(due, spans.united([*self._at_hand, *stored]))
        due = spans.clipped(due, life.start, life.end)
        size = width / _PIECES if work.kind == "f" else width // _PIECES
        pieces = list(_cut_up(spans.common(due, self._at_hand), size))
        tasks = (self._cutting(typical, scales, *each) for each in pieces)
        counts, odd = Counter(low // width for low, _ in pieces), list[bool]()
        with closing(work.workers.map(tasks, len(pieces), "stretches of cycles")) as tables:
            for number in sorted({low // width for low, _ in _cut_up(due, width)}):
                found = list(islice(tables, counts[number]))
                odd += [each.odd for each in found]
                names = [period_name((number + k) * width) for k in (0, -1, 1)]
                own, *beside = map(self._copy, names)
                case = self._circumstances(
                    typical, spans.clipped(due, number * width, (number + 1) * width)
                )
                task = partial(reconcile, own, list(filter(None, beside)), found, case, scales)
                content, lost = work.workers.run(task)
                if own and lost:
                    work.store.set_aside(own.name, why := f"{counted(lost, 'cycle')} withdrawn")
                    work.outcome.notes.append(f"{why}; {work.outbox.aside}")
                life.stage(names[0], content)
                self._commit()
        return list(compress(pieces, odd))

    def _cutting(self, typical: Learned, scales: Scales, low: Tick, high: Tick) -> partial[Piece]:
        work, low, high = self.work, low - scales.near, high + scales.near
        reach = max(scales.reach, work.plan.block_width)  # by whole blocks, absent samples show
        first = max(low - reach, self.life.start - scales.reach // 4)
        window = work.window(first, high + 2 * reach, self.forced)
        stored = [(e, work.store.copy(e.name)) for e in work.plan.reaching_into(first, window.high)]
        return partial(cut, window, typical, low, high, stored)

    def _copy(self, name: str) -> Copy | None:
        store, name = self.work.store, f"{self.life.name}/{name}"
        return store.copy(name) if store.has(name) else None

    def _circumstances(self, typical: Learned, due: list[Span]) -> Circumstances:
        work, model = self.work, typical.model
        moved = (s for each in work.listing.revisions if each.moved for s in each.former.covered)
        dropped = dropped_times(model.channel, work.dropped)
        times = map(spans.united, (self._at_hand, moved, dropped))
        return Circumstances((self.life.start, self.life.end), due, *times)

    def _watch(self, typical: Learned) -> None:
        work, life, state = self.work, self.life, self.state
        names = [path.name for start, path in cycle_files(life.folder) if start < life.end]
        if not (files := list(filter(None, map(self._copy, names[-WATCHED_FILES:])))):
            return life.stage(DRIFT, None)
        last, seen, notes = work.workers.run(partial(watch_cycles, files, self._asking, life.end))
        if self.is_present:
            self._check_fit(typical, Scales.of(typical, work.kind), last)
        state.notes += notes
        state.failures += [f"its cycles: {each}" for each in seen.failures] if seen else []
        life.stage(DRIFT, seen.table if seen else None)

    @cached_property
    def _asking(self) -> Asking:
        # A limit may name a feature that only the present life has.
        limits = self.options.limits if self.is_present else {}
        return asking(self.work, limits, self.options.given)

    def _check_fit(self, typical: Learned, scales: Scales, last: Tick) -> None:
        """A machine that works on while none of its cycles is found must not pass for idle."""
        since = spans.clipped(self._at_hand, last + scales.reach, np.inf)
        if spans.length(since) <= FEWEST * scales.length:
            return
        low = max(since[0][0], since[-1][1] - _LOOKED_AT * scales.length)
        other, _ = self._learned_from(low, since[-1][1], None, None)
        if other and is_same_work(typical, other):
            self.state.failures.append(
                f"no cycle since {spelt(last)} fits the typical one of {typical.model.channel!r}, "
                f"though {other.model.channel!r} repeats, so no drift can show; if a sensor's zero "
                "or name has changed, enter the time of that in cycles.overhauls"
            )


def _cut_up(times: list[Span], width: Tick) -> Iterator[Span]:
    """At each multiple of `width`."""
    for low, high in times:
        for number in range(int(low // width), int(high // width) + 1):
            yield from spans.clipped([(low, high)], number * width, (number + 1) * width)
