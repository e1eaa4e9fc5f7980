"""Whatever happens to a logger's files, each knot that was once seen is stored exactly once.

So is each cycle, and each knot is announced, also if its event cannot be delivered at first.

For a long search: CNFLOW_TEST_STEPS=10000 pytest -s tests/plant/test_lives.py
"""

import os
import re
import shutil
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import count, pairwise
from pathlib import Path

import dask
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from cnflow import open_cycles
from cnflow.detector.flags import ACROSS_GAP
from cnflow.errors import CnflowError
from cnflow.plant import plan
from cnflow.plant.store.outbox import KNOTS_EVENT
from cnflow.results.stored_cycles import cycle_files, lives
from tests.plant.site import MACHINE, START, Receiver, Site

STEPS = int(os.environ.get("CNFLOW_TEST_STEPS", 100))
LIFE = 25  # steps
# A sample a minute, and a step every 90. With small cells a period has 360 samples, so that every
# fourth step lies on a border.
SPACING, CYCLE, LONGEST = 90, 180, 24_000
EXPECTED_FAILURES = "matches no file|nobody answers|no channel matches 'p'"
SIDE = 20  # samples on each side of a step with which a run must find it
SETTLED = 64  # and with which it must notice that the step has been corrected away
NOISE = dict(zip("pq", np.random.default_rng(0).normal(size=(2, LONGEST)), strict=True))
MIN_SUPPORT = 6
OPTIONS = ["missing = [-9999]", 'timezone = "UTC"', f"min_support = {MIN_SUPPORT}"]

lengths = st.sampled_from([1, 7, 45, 88, 90, 93, 200, 400, 700])
shares = st.integers(1, 19).map(lambda n: n / 20)
picks = st.integers(0, 50)
then_run = st.sampled_from([False, False, True])


class Killed(BaseException):
    pass


class Unreliable(Receiver):
    trouble = None

    def deliver(self, messages):
        if self.trouble != "request lost":
            super().deliver(messages)
        if self.trouble:
            raise CnflowError("nobody answers")


class Life(RuleBasedStateMachine):
    done = Counter()  # noqa: RUF012 (of all lives)

    def __init__(self):
        super().__init__()
        self.site = Site(Path(tempfile.mkdtemp(prefix="life-")))
        self.files = {}  # name: channel, sample numbers, and a stray stamp or None
        self.names = (f"{n}.csv" for n in count())
        self.clock, self.options, self.max_support = 0, set(), 64
        self.corrected = set()  # channel and sample, like the next three
        self.seen, self.stored, self.false = set(), Counter(), []
        self.receiver, self.with_cycles, self.overhauls = Unreliable(), False, set()
        self.cycles_seen = defaultdict(set)  # their numbers, by the start of their life
        self.configure()

    def teardown(self):
        shutil.rmtree(self.site.folder)

    def configure(self):
        detect = f"order = 0\nmin_jump = 10\nmax_support = {self.max_support}\n"
        if self.with_cycles:
            times = ", ".join(f"{START + np.timedelta64(e, 'm')}"[:19] for e in self.overhauls)
            detect += f'cycles = {{ channel = "p", overhauls = [{times}] }}\n'
        self.site.toml.write_text(MACHINE + detect + "\n".join(sorted(self.options)))

    def write(self, name, channel, rows, stray=None):
        self.files[name] = channel, rows, stray
        index = np.array(rows)
        high = index // SPACING % 2 == 1
        high &= [(channel, i // SPACING * SPACING) not in self.corrected for i in rows]
        minutes = np.r_[index[:1] if stray is None else stray, index[1:]]
        stamps = np.datetime_as_string(START + minutes.astype("m8[m]"), "s")
        values = 20 * high + NOISE[channel][index]
        lines = (f"{stamp},{value:.2f}\n" for stamp, value in zip(stamps, values, strict=True))
        (self.site.data / name).write_text(f"time,{channel}\n{''.join(lines)}")

    def pick(self, number):
        name = sorted(self.files)[number % len(self.files)]
        return name, *self.files[name]

    def fresh_rows(self, length):
        self.clock += length
        return range(self.clock - length, self.clock)

    def steps_at_hand(self, side):
        found = set()
        for channel in NOISE:
            held = np.zeros(LONGEST, bool)
            for own, rows, stray in self.files.values():
                held[list(rows[stray is not None :])] |= own == channel
            places = range(SPACING, self.clock, SPACING)
            found |= {(channel, i) for i in places if held[i - side : i + side].all()}
        return found

    def did(self, what, run):
        self.done[what] += 1
        if run:
            failures = self.site.attempt(listener=self.receiver).failures
            assert all(re.search(EXPECTED_FAILURES, each) for each in failures), failures
            self.seen |= self.steps_at_hand(SIDE)
            self.look()
            self.look_at_cycles(up_to_date=True)
            if not self.receiver.trouble:
                announced = sum(each["new_knots"] for each in self.receiver.payloads(KNOTS_EVENT))
                assert announced >= self.stored.total()
                assert not (self.site.results / "press/outbox.json").exists()

    def look_at_cycles(self, up_to_date):
        """A cycle is a pulse of `p`. Those on the border between two lives may be in either."""
        whole = {i // CYCLE for c, i in self.steps_at_hand(2 * CYCLE) if c == "p"}
        wrong = {i // CYCLE + k for c, i in self.corrected if c == "p" for k in (-1, 0, 1)}
        found = lives(self.site.results / "press")
        borders = [(start - START.item()) / 60e9 for start, _ in found]
        if up_to_date and self.with_cycles:
            assert set(borders[1:]) <= self.overhauls
        for (_, folder), (start, end) in zip(found, pairwise([*borders, np.inf]), strict=True):
            starts = [open_cycles(path)["start"].values for _, path in cycle_files(folder)]
            if not starts:
                assert not self.cycles_seen[start] - wrong
                continue
            minutes = (np.concatenate(starts) - START) / np.timedelta64(1, "m")
            rises = np.rint((minutes - SPACING) / CYCLE)
            numbers = Counter(rises[abs(minutes - SPACING - rises * CYCLE) < 5].tolist())
            assert max(numbers.values(), default=1) == 1
            inside = {
                n for n in range(LONGEST // CYCLE) if start < (n - 1) * CYCLE < end - 4 * CYCLE
            }
            self.cycles_seen[start] |= (whole if up_to_date else set(numbers) & whole) & inside
            assert not (self.cycles_seen[start] & inside) - wrong - set(numbers)
            self.done["cycles checked"] += len(numbers)

    def look(self):
        self.done["looks"] += 1
        self.stored, self.false = Counter(), []
        if not [*self.site.results.glob("press/*.nc"), *self.site.results.glob("press/.commit")]:
            return
        knots = self.site.knots()
        minutes = (knots["time"].values - START) / np.timedelta64(1, "m")
        # A change between the samples on both sides of a gap is no step that was seen.
        seen = knots["quality"].values & ACROSS_GAP == 0
        sides = np.minimum(knots["support_left"], knots["support_right"]).values[seen]
        names = knots["channel_name"].values[seen]
        for name, minute, side in zip(names, minutes[seen], sides, strict=True):
            place = round(minute / SPACING) * SPACING
            if abs(minute - place) < 5:
                self.stored[str(name), place] += 1
                if side >= MIN_SUPPORT:  # or that option rightly withdraws it
                    self.seen.add((str(name), place))
            else:
                self.false.append((name, minute))

    @initialize(length=st.integers(200, 900), with_cycles=st.sampled_from([True, False, False]))
    def begin(self, length, with_cycles):
        self.with_cycles = with_cycles
        self.configure()
        self.write("current.csv", "p", self.fresh_rows(length + 22 * CYCLE * with_cycles))
        self.did("begin", True)

    @rule(length=lengths, run=then_run)
    def append(self, length, run):
        _, rows, stray = self.files.get("current.csv", (None, range(0), None))
        self.write("current.csv", "p", [*rows, *self.fresh_rows(length)], stray)
        self.did("append", run)

    @rule(length=lengths, run=then_run)
    def overwrite(self, length, run):
        self.write("current.csv", "p", self.fresh_rows(length))
        self.did("overwrite", run)

    @precondition(lambda self: "current.csv" in self.files)
    @rule(length=lengths, run=then_run)
    def rotate(self, length, run):
        self.move("current.csv")
        self.write("current.csv", "p", self.fresh_rows(length))
        self.did("rotate", run)

    @precondition(lambda self: self.files)
    @rule(number=picks, share=shares, run=then_run)
    def purge(self, number, share, run):
        name, channel, rows, _ = self.pick(number)
        self.write(name, channel, rows[int(share * len(rows)) :])
        self.did("purge", run)

    @precondition(lambda self: self.files)
    @rule(number=picks, share=shares, run=then_run)
    def cut_short(self, number, share, run):
        name, channel, rows, stray = self.pick(number)
        self.write(name, channel, rows[: 1 + int(share * len(rows))], stray)
        self.did("cut short", run)

    @precondition(lambda self: self.files)
    @rule(number=picks, run=then_run)
    def delete(self, number, run):
        name = self.pick(number)[0]
        (self.site.data / name).unlink()
        del self.files[name]
        self.did("delete", run)

    def move(self, name):
        self.files[new := next(self.names)] = self.files.pop(name)
        (self.site.data / name).rename(self.site.data / new)

    @precondition(lambda self: self.files)
    @rule(number=picks, run=then_run)
    def rename(self, number, run):
        self.move(self.pick(number)[0])
        self.did("rename", run)

    @rule(channel=st.sampled_from("qqp"), share=shares, length=lengths, run=then_run)
    def late_channel(self, channel, share, length, run):
        """Another sensor's file for a time long past, or a part of the first from a backup."""
        first = int(share * self.clock)
        self.write(next(self.names), channel, range(first, min(first + length, self.clock)))
        self.did("late channel", run)

    @precondition(lambda self: self.files)
    @rule(number=picks, back=st.sampled_from([13_000_000, 500, 130, 33]), run=then_run)
    def stray_stamp(self, number, back, run):
        name, channel, rows, _ = self.pick(number)
        if len(rows) > 1:  # a lone row with a wrong stamp is a wrong sample, which nothing can tell
            self.write(name, channel, rows, stray=rows[0] - back)
        self.did("stray stamp", run)

    @rule(option=st.sampled_from([*OPTIONS, "max_support"]), run=then_run)
    def change_option(self, option, run):
        if option == "max_support":  # which changes the periods
            self.max_support = 192 - self.max_support
        else:
            self.options ^= {option}
        self.configure()
        self.did("changed option", run)

    @rule(number=picks)
    def correct(self, number):
        """A pulse turns out to be wrong, and is taken out of the files."""
        at_hand = self.steps_at_hand(SETTLED)
        rises = sorted(
            (c, i)
            for c, i in at_hand - self.corrected
            if i // SPACING % 2 and (c, i + SPACING) in at_hand
        )
        if not rises or any(stray is not None for _, _, stray in self.files.values()):
            return self.did("run", True)
        channel, rise = rises[number % len(rises)]
        # A file with a new name and mostly new values passes for another sensor's, and is refused.
        if any(len(rows) < 2 * SPACING for _, rows, _ in self.files.values()):
            self.did("run", True)
        self.corrected |= (pulse := {(channel, rise), (channel, rise + SPACING)})
        for name, (own, rows, _) in list(self.files.items()):
            if own == channel and rows[0] < rise + SPACING and rows[-1] >= rise:
                self.write(name, own, rows)
        self.did("correct", True)
        assert not pulse & set(self.stored)

    @precondition(lambda self: self.with_cycles)
    @rule(minute=st.sampled_from([400, 4_200, 4_600]), run=then_run)
    def enter_or_take_back_an_overhaul(self, minute, run):
        self.overhauls ^= {minute}
        self.configure()
        self.did("overhaul", run)

    @rule(trouble=st.sampled_from([None, None, "request lost", "answer lost"]))
    def change_delivery(self, trouble):
        self.receiver.trouble = trouble
        self.did(trouble or "delivery mended", False)

    @rule()
    def lose_recent_copy(self):
        (self.site.results / "press/.recent-samples").unlink(missing_ok=True)
        self.did("lost copy", False)

    @rule(fatal=st.integers(1, 24), length=lengths)
    def killed_run(self, fatal, length):
        """From some moment on, no change reaches the results folder."""
        self.write(next(self.names), "p", self.fresh_rows(length))
        changes = count(1)

        def mortal(change):
            def attempt(*arguments, **options):
                if next(changes) >= fatal:
                    raise Killed
                return change(*arguments, **options)

            return attempt

        with pytest.MonkeyPatch.context() as patch, suppress(Killed):
            for name in ("replace", "unlink"):
                patch.setattr(Path, name, mortal(getattr(Path, name)))
            self.site.attempt(listener=self.receiver)
        self.look()
        self.look_at_cycles(up_to_date=False)
        self.did("killed run", False)

    @invariant()
    def each_knot_once(self):
        self.done["steps"] += 1
        self.done["knots checked"] += len(self.seen - self.corrected)
        assert [k for k in sorted(self.seen - self.corrected) if self.stored[k] != 1] == []
        assert not self.false


@pytest.fixture(autouse=True)
def short_periods(monkeypatch):
    monkeypatch.setitem(dask.config.config, "scheduler", "synchronous")  # quicker for tiny graphs
    monkeypatch.setattr(plan, "CELL_SAMPLES", 100)
    monkeypatch.setattr(plan, "DEFAULT_MAX_SUPPORT", 64)


def test_a_cycle_stays_if_the_samples_before_and_after_it_are_deleted():
    life = Life()
    life.begin(length=420, with_cycles=True)
    life.killed_run(fatal=14, length=45)
    life.killed_run(fatal=4, length=700)
    life.rotate(length=88, run=True)
    life.late_channel(channel="q", length=93, run=False, share=0.45)
    life.killed_run(fatal=19, length=200)
    life.lose_recent_copy()
    life.delete(number=1, run=False)
    life.stray_stamp(back=500, number=1, run=False)
    life.delete(number=3, run=True)
    assert 28 in life.cycles_seen[-np.inf]
    life.teardown()


@pytest.mark.filterwarnings("ignore:the knots of")
def test_each_knot_once_seen_is_stored_exactly_once():
    chosen = settings(
        max_examples=min(STEPS // LIFE, 20),
        stateful_step_count=LIFE,
        phases=[Phase.generate],  # shrinking would take hours
        suppress_health_check=list(HealthCheck),
        derandomize=False,
        deadline=None,
        database=None,
    )
    for number in count(int(os.environ.get("CNFLOW_TEST_SEED", 0))):
        run_state_machine_as_test(seed(number)(Life), settings=chosen)
        print(f"seed {number}:", dict(Life.done), flush=True)
        if Life.done["steps"] >= STEPS:
            break
    assert Life.done["knots checked"] > STEPS
