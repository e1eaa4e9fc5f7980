"""A machine's life from one overhaul to the next: its typical cycle, what is due, and its drift."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from cnflow.analysis.cycles import Model
from cnflow.analysis.drift import EXPECTED, REACHED, drift
from cnflow.atomic import remove_leftovers, replacing
from cnflow.cycling.courses import FEWEST_CYCLES
from cnflow.errors import InputError
from cnflow.plant import spans
from cnflow.plant.interruptions import retrying
from cnflow.plant.spans import Span
from cnflow.report.cycle_words import findings
from cnflow.results import layout, write_knots
from cnflow.results.layout import Tick, ticks
from cnflow.results.netcdf import read_table
from cnflow.results.stored_cycles import DRIFT, WATCHED_FILES, joined

_TYPICAL, _STATE = "typical.json", ".state"


@dataclass(frozen=True)
class Learned:
    """Stored once, so every later version must go on reading and applying it."""

    model: Model
    length: float  # of the median cycle
    units: dict[str, str]
    options: tuple[str | None, str | None]  # starts and channel


_LEARNED = TypeAdapter(Learned)


@dataclass
class Life:
    folder: Path
    start: Tick
    end: Tick
    due: list[Span] = field(default_factory=lambda: [(-np.inf, np.inf)])
    watched: dict[str, float] | None = None  # the limits of the stored drift, unless that is stale
    # The start of the last cycle when a drift of each feature was announced.
    announced: dict[str, Tick] = field(default_factory=dict)

    @classmethod
    def opened(cls, folder: Path, start: Tick, end: Tick) -> "Life":
        life = cls(folder, start, end)
        remove_leftovers(folder)
        with suppress(FileNotFoundError, ValueError):  # then all is due, and drifts are told again
            due, life.watched, life.announced = json.loads((folder / _STATE).read_bytes())
            life.due = [(low, high) for low, high in due]
        return life

    @cached_property
    def learned(self) -> Learned | None:
        path = self.folder / _TYPICAL
        if not path.exists() and not layout.period_files(self.folder):
            return None
        try:
            return _LEARNED.validate_json(path.read_bytes())
        except (ValueError, FileNotFoundError) as error:
            raise InputError(
                f"{path} is damaged or missing; restore it, or enter today in cycles.overhauls"
            ) from error

    def keep(self, learned: Learned) -> None:
        self._write(_TYPICAL, _LEARNED.dump_json(learned))
        self.learned = learned

    def owe(self, due: Sequence[Span]) -> None:
        due = spans.united([*self.due, *spans.clipped(due, self.start, self.end)])
        if due != self.due:
            self.due = due
            self._save()

    def settle(self) -> None:
        self.due, self.watched = [], None
        self._save()

    def drifts(self, limits: Mapping[str, float]) -> tuple[list[str], list[str]]:
        """The present findings in words, and those of them that have not been told before."""
        path = self.folder / DRIFT
        if self.watched == limits and path.exists():
            return list(findings(read_table(path, ("drift",)))), []
        files = layout.period_files(self.folder)[-WATCHED_FILES:]
        cycles = joined([read_table(path, ("cycles",)) for _, path in files], 0) if files else None
        if cycles is None or cycles.sizes["cycle"] < FEWEST_CYCLES:
            return [], []
        table, now = drift(cycles, limits), ticks(cycles["start"])[-1].item()
        sentences, new = list(findings(table)), []
        groups = zip(table["feature_name"].values, table["along_with"].values, strict=True)
        keys: list[tuple[list[str], Any]] = [
            ([name, *filter(None, others.split("; "))], onset)
            for (name, others), onset in zip(groups, ticks(table["onset"]), strict=True)
        ]
        # A limit is told when it comes in sight, and again when it is reached.
        states = zip(
            *(table[f"limit_{n}"].values for n in ("feature", "value", "status")), strict=True
        )
        keys += [
            ([f"{name} = {value}: {status}"] * (status in (EXPECTED, REACHED)), -np.inf)
            for name, value, status in states
        ]
        for sentence, (names, onset) in zip(sentences, keys, strict=True):
            # A drift that had begun when one of its features was last told of is the same drift.
            if names and all(
                name not in self.announced or self.announced[name] < onset for name in names
            ):
                new.append(sentence)
                self.announced |= dict.fromkeys(map(str, names), now)
        retrying(partial(write_knots, table, path))
        self.watched = dict(limits)
        self._save()
        return sentences, new

    def _save(self) -> None:
        self._write(_STATE, json.dumps([self.due, self.watched, self.announced]).encode())

    def _write(self, name: str, content: bytes) -> None:
        with replacing(self.folder / name) as temporary:
            temporary.write_bytes(content)
