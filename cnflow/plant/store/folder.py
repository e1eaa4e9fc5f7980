"""One machine's results folder: locked, and changed in one step."""

import json
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path

from cnflow.plant.store.ledger import Entry, read_entry
from cnflow.results import layout
from cnflow.results.findings import CONDITION, FINDINGS, Condition, DamagedFindingsError
from cnflow.results.packed import Copy, DamagedError, blaming
from cnflow.results.stored_cycles import CYCLES
from cnflow.storage.atomic import remove_leftovers, replacing
from cnflow.storage.interruptions import Stop, retrying
from cnflow.storage.locking import locked

SET_ASIDE = "set-aside"
_KEPT_UNTIL = re.compile(r".*\.until-(\d{4}-\d\d-\d\d)\.(old|txt)")


class Store:
    """Changes are staged, and take effect together: a knot is never in two files, or in none.

    Files are named by their path from the folder.
    """

    def __init__(self, folder: Path, days_aside: int) -> None:
        self.folder = folder
        self.entries: dict[str, Entry] = {}  # by name
        self.failures: list[str] = []
        self.kept_until = datetime.now(UTC).date() + timedelta(days_aside)
        self._written: dict[str, Entry | None] = {}
        self._removed: set[str] = set()

    @contextmanager
    def opened(self, stop: Stop) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder, stop):
            self._finish_commit(*layout.unfinished_commit(self.folder))
            inner = [
                self.folder / SET_ASIDE,
                self.folder / CONDITION,
                *self.folder.glob(f"{CYCLES}/*"),
            ]
            for folder in (self.folder, *inner):
                remove_leftovers(folder)
                _delete(folder.glob(layout.staged(Path("*")).name))
            self._clear_set_aside()
            for start, path in layout.period_files(self.folder):
                with self._putting_away_if_damaged(path.name):
                    self.entries[path.name] = retrying(partial(read_entry, start, path))
            try:
                yield
            finally:
                self.discard()
            self._list_sample_counts()

    def in_order(self) -> list[Entry]:
        return sorted(self.entries.values(), key=lambda entry: entry.start)

    def has(self, name: str) -> bool:
        return (self.folder / name).exists()

    def read(self, name: str) -> bytes:
        return retrying((self.folder / name).read_bytes)

    def copy(self, name: str) -> Copy:
        return Copy(name, self.read(name))

    def condition(self) -> Condition:
        try:
            return Condition.stored(self.folder)
        except DamagedFindingsError:
            self.put_away(FINDINGS, "the open findings are made again, with new ids")
            return Condition()

    def check(self, name: str) -> None:
        """Put away a table that does not open."""
        with self._putting_away_if_damaged(name), layout.opened(self.folder / name):
            pass

    def stage(self, name: str, content: bytes, entry: Entry | None = None) -> None:
        def write() -> None:
            with replacing(layout.staged(self.folder / name)) as temporary:
                temporary.write_bytes(content)

        retrying(write)
        self._written[name] = entry

    def remove(self, name: str) -> None:
        self._removed.add(name)

    def set_aside(self, name: str, why: str) -> None:
        """Keep a copy of a result that is about to lose rows, and a line that says why."""
        stem = name.removesuffix(".nc").replace("/", "-")
        stem += f".replaced-{datetime.now(UTC):%Y-%m-%dT%H%M%S.%f}.until-{self.kept_until}"
        with replacing(self.folder / SET_ASIDE / f"{stem}.old") as temporary:
            shutil.copyfile(self.folder / name, temporary)
        with replacing(self.folder / SET_ASIDE / f"{stem}.txt") as temporary:
            temporary.write_text(f"{why}\n", encoding="utf-8")

    def put_away(
        self, name: str, remedy: str = "it is made again from the inputs that still exist"
    ) -> None:
        """A damaged file is kept under another name."""
        (self.folder / layout.SAMPLE_COUNTS).unlink(missing_ok=True)
        aside = (path := self.folder / name).replace(path.with_suffix(".damaged"))
        self.entries.pop(name, None)
        self.failures.append(f"{path} was damaged; it is now {aside.name}, and {remedy}")

    def commit(self) -> None:
        """From the moment that the list of changes exists, readers and later runs follow it."""
        written, removed = self._written, sorted(self._removed - self._written.keys())
        if not written and not removed:
            return
        if any(written.values()) or not self.entries.keys().isdisjoint(removed):
            (self.folder / layout.SAMPLE_COUNTS).unlink(missing_ok=True)
        with replacing(self.folder / layout.COMMIT) as temporary:
            temporary.write_text(json.dumps([list(written), removed]))
        for name in removed:
            self.entries.pop(name, None)
        self.entries |= {name: entry for name, entry in written.items() if entry}
        self._written, self._removed = {}, set()
        retrying(partial(self._finish_commit, list(written), removed))

    def discard(self) -> None:
        """Forget the staged changes."""
        written, self._written, self._removed = self._written, {}, set()
        if self.has(layout.COMMIT):  # which a later commit must not overwrite
            self._finish_commit(*layout.unfinished_commit(self.folder))
        _delete(layout.staged(self.folder / name) for name in written)

    def _finish_commit(self, written: list[str], removed: list[str]) -> None:
        for path in (self.folder / name for name in written):
            if layout.staged(path).exists():
                with suppress(FileNotFoundError):
                    shutil.copymode(path, layout.staged(path))
                layout.staged(path).replace(path)
        _delete(self.folder / name for name in [*removed, layout.COMMIT] if written or removed)

    @contextmanager
    def _putting_away_if_damaged(self, name: str) -> Iterator[None]:
        try:
            with blaming(name):
                yield
        except DamagedError:
            self.put_away(name)

    def _clear_set_aside(self) -> None:
        today = datetime.now(UTC).date()
        dated = ((p, _KEPT_UNTIL.fullmatch(p.name)) for p in (self.folder / SET_ASIDE).glob("*"))
        _delete(path for path, match in dated if match and date.fromisoformat(match[1]) < today)

    def _list_sample_counts(self) -> None:
        if self.entries and not self.has(layout.SAMPLE_COUNTS):
            counts = {name: each.sample_counts for name, each in self.entries.items()}
            with replacing(self.folder / layout.SAMPLE_COUNTS) as temporary:
                temporary.write_text(json.dumps(counts))


def _delete(paths: Iterable[Path]) -> None:
    for path in list(paths):
        path.unlink(missing_ok=True)
