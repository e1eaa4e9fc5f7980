"""One machine's results folder: locked, and changed in one step."""

import json
import re
import shutil
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from cnflow.atomic import remove_leftovers, replacing
from cnflow.errors import CnflowError, InputError
from cnflow.phrases import counted
from cnflow.plant.interruptions import Stop, retrying
from cnflow.plant.ledger import Entry, read_entry
from cnflow.results import layout
from cnflow.results.layout import Tick
from cnflow.results.netcdf import NewerFormatError

LOCK_PATIENCE = 600  # seconds to wait for another run, before leaving the machine to it
_LOCK_ATTEMPT = 0.25  # seconds
SET_ASIDE = "set-aside"
_KEPT_UNTIL = re.compile(r".*\.until-(\d{4}-\d\d-\d\d)\.(old|txt)")


@contextmanager
def locked(folder: Path, stop: Stop) -> Iterator[None]:
    """The operating system frees the lock if its holder dies."""
    lock, deadline = FileLock(folder / ".lock"), time.monotonic() + LOCK_PATIENCE
    while not lock.is_locked:
        stop.check()
        if time.monotonic() > deadline:
            raise CnflowError("another run is still working here; let it finish")
        with suppress(Timeout):
            lock.acquire(_LOCK_ATTEMPT)
    try:
        yield
    finally:
        lock.release()


def withdrawal(reasons: Counter[str]) -> str:
    return "; ".join(f"{counted(n, 'knot')} withdrawn: {why}" for why, n in reasons.most_common())


class Store:
    """Changes are staged, and take effect together: a knot is never in two files, or in none."""

    def __init__(self, folder: Path, days_aside: int) -> None:
        self.folder = folder
        self.entries: dict[Tick, Entry] = {}  # by start
        self.failures: list[str] = []
        self.kept_until = datetime.now(UTC).date() + timedelta(days_aside)
        self._written: dict[str, Entry | None] = {}
        self._removed: dict[str, Entry | None] = {}

    @contextmanager
    def opened(self, stop: Stop) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder, stop):
            self._finish_commit()
            self.discard()
            remove_leftovers(self.folder)
            self._clear_set_aside()
            for start, path in layout.period_files(self.folder):
                self._read(start, path)
            try:
                yield
            finally:
                self.discard()
            self._list_sample_counts()

    def path(self, entry: Entry) -> Path:
        return self.folder / layout.period_name(entry.start, entry.kind)

    def in_order(self) -> list[Entry]:
        return [self.entries[start] for start in sorted(self.entries)]

    def stage(self, what: Entry | str) -> Path:
        """Where to write an entry's result, or the file of this name."""
        name, entry = (what, None) if isinstance(what, str) else (self.path(what).name, what)
        self._written[name] = entry
        return layout.staged(self.folder / name)

    def remove(self, what: Entry | str) -> None:
        name, entry = (what, None) if isinstance(what, str) else (self.path(what).name, what)
        self._removed[name] = entry

    def set_aside(self, entry: Entry, reasons: Counter[str]) -> None:
        """Keep a copy of a result that is about to lose knots, and a line that says why."""
        path, now = self.path(entry), datetime.now(UTC)
        stem = f"{path.stem}.replaced-{now:%Y-%m-%dT%H%M%S.%f}.until-{self.kept_until}"
        with replacing(self.folder / SET_ASIDE / f"{stem}.old") as temporary:
            shutil.copyfile(path, temporary)
        with replacing(self.folder / SET_ASIDE / f"{stem}.txt") as temporary:
            temporary.write_text(f"{withdrawal(reasons)}\n", encoding="utf-8")

    def commit(self) -> None:
        """From the moment that the list of changes exists, readers and later runs follow it."""
        if not self._written and not self._removed:
            return
        (self.folder / layout.SAMPLE_COUNTS).unlink(missing_ok=True)
        removed = [name for name in self._removed if name not in self._written]
        with replacing(self.folder / layout.COMMIT) as temporary:
            temporary.write_text(json.dumps([list(self._written), removed]))
        for entry in filter(None, self._removed.values()):
            self.entries.pop(entry.start, None)
        self.entries |= {entry.start: entry for entry in filter(None, self._written.values())}
        self._written, self._removed = {}, {}
        retrying(self._finish_commit)

    def discard(self) -> None:
        """Forget the staged changes."""
        self._written, self._removed = {}, {}
        if not (self.folder / layout.COMMIT).exists():
            _delete(self.folder.glob(layout.staged(Path("*")).name))

    def _finish_commit(self) -> None:
        written, removed = layout.unfinished_commit(self.folder)
        for path in (self.folder / name for name in written):
            if layout.staged(path).exists():
                with suppress(FileNotFoundError):
                    shutil.copymode(path, layout.staged(path))
                layout.staged(path).replace(path)
        _delete(self.folder / name for name in [*removed, layout.COMMIT] if written or removed)

    def _clear_set_aside(self) -> None:
        today = datetime.now(UTC).date()
        remove_leftovers(self.folder / SET_ASIDE)
        dated = ((p, _KEPT_UNTIL.fullmatch(p.name)) for p in (self.folder / SET_ASIDE).glob("*"))
        _delete(path for path, match in dated if match and date.fromisoformat(match[1]) < today)

    def _read(self, start: Tick, path: Path) -> None:
        try:
            self.entries[start] = retrying(partial(read_entry, start, path))
        except InputError as error:
            out_of_reach = getattr(error.__cause__, "errno", None)  # and so perhaps sound
            if out_of_reach or isinstance(error, NewerFormatError):
                raise
            (self.folder / layout.SAMPLE_COUNTS).unlink(missing_ok=True)
            aside = path.replace(path.with_suffix(".damaged"))
            self.failures.append(
                f"{path} was damaged; it is now {aside.name}, and is made again from the inputs "
                "that still exist"
            )

    def _list_sample_counts(self) -> None:
        path = self.folder / layout.SAMPLE_COUNTS
        if self.entries and not path.exists():
            counts = {self.path(each).name: each.sample_counts for each in self.entries.values()}
            with replacing(path) as temporary:
                temporary.write_text(json.dumps(counts))


def _delete(paths: Iterable[Path]) -> None:
    for path in list(paths):
        path.unlink(missing_ok=True)
