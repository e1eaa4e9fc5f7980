"""A machine's life from one overhaul to the next: its typical cycle, and what is due for it."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from cnflow.analysis.cycle_model import Model
from cnflow.errors import InputError
from cnflow.plant.store.folder import Store
from cnflow.results import migrations, spans
from cnflow.results.layout import Tick
from cnflow.results.refusals import NewerFormatError, check_version
from cnflow.results.spans import Span
from cnflow.results.stored_cycles import cycle_files
from cnflow.results.table import FORMAT_VERSION

# It could not be learned alike again, so it is kept twice.
_TYPICAL = ("typical.json", ".typical.json")
_STATE = ".state"
ALWAYS = [(-np.inf, np.inf)]


@dataclass(frozen=True)
class Learned:
    """Stored once, so every later version must go on reading and applying it."""

    model: Model
    length: float  # of the median cycle
    units: dict[str, str]
    starts: str | None  # the options with which it was learned
    channel: str | None
    cnflow_format_version: int = FORMAT_VERSION


_LEARNED = TypeAdapter(Learned)


@dataclass
class State:
    """If it is lost, all is due."""

    end: Tick
    due: list[Span] = field(default_factory=lambda: ALWAYS)
    files: list[str] = field(default_factory=list)  # the tables that it should have
    asked: str = ""  # a digest of the options for which the next two hold; empty if none do
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    # In a migrated life: the features that were announced before findings had ids.
    announced: list[str] = field(default_factory=list)


class Life:
    """Its changes are staged, for the caller to commit."""

    def __init__(self, store: Store, name: str, start: Tick, end: Tick) -> None:
        """`name` is that of its folder. A life that ends as it starts is not in force."""
        self._store, self.name, self.start, self.end = store, name, start, end
        self.folder, self.state, self._saved = store.folder / name, State(end), b""
        with suppress(FileNotFoundError, ValueError, TypeError):
            self._saved = store.read(f"{name}/{_STATE}")
            self.state = State(**migrations.life_state(json.loads(self._saved), self.folder, end))
        if end != self.state.end:
            self.owe([(self.state.end, end)] if end > self.state.end else [])
            self.state.end, self.state.asked = end, ""

    @cached_property
    def learned(self) -> Learned | None:
        names, sound = [f"{self.name}/{each}" for each in _TYPICAL], {}
        for name in filter(self._store.has, names):
            sound[name] = _parsed(name, self._store.read(name))
        learned = next(filter(None, sound.values()), None)
        if learned is None and (sound or cycle_files(self.folder)):
            raise InputError(
                f"{self.folder / _TYPICAL[0]} is damaged or missing; restore it, or enter today "
                "in cycles.overhauls"
            )
        if learned and not all(map(sound.get, names)):
            self.keep(learned)
        return learned

    def keep(self, learned: Learned) -> None:
        for name in _TYPICAL:
            self._store.stage(f"{self.name}/{name}", json.dumps(_with_names(learned)).encode())
        self.learned = learned

    def owe(self, due: Sequence[Span]) -> None:
        owed = [(low, high) for low, high in self.state.due]
        self.state.due = spans.united([*owed, *spans.clipped(due, self.start, self.end)])

    def stage(self, name: str, content: bytes | None) -> None:
        """One of its tables, or with no `content` that table's removal."""
        if content is None:
            self._store.remove(f"{self.name}/{name}")
        else:
            self._store.stage(f"{self.name}/{name}", content)
        self.state.files = sorted({*self.state.files, name} - {name if content is None else ""})

    def save(self) -> None:
        if (content := json.dumps(asdict(self.state)).encode()) != self._saved:
            self._store.stage(f"{self.name}/{_STATE}", content)
            self._saved = content


def _parsed(name: str, content: bytes) -> Learned | None:
    try:
        stored = migrations.typical_cycle(json.loads(content))
        check_version(name, stored)
        return _LEARNED.validate_python(stored)
    except NewerFormatError:
        raise
    except (ValueError, LookupError, TypeError):
        return None


def _with_names(value: Any) -> Any:
    """For JSON, in which a named tuple would lose its names."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _with_names(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_with_names(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value
