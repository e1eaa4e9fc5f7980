"""The state of reading one file, and the helpers that all formats use."""

import errno
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import tzinfo
from importlib import import_module
from pathlib import Path
from types import ModuleType

from cnflow.errors import InputError, OptionError, UnreachableError
from cnflow.readers.options import ReadOptions
from cnflow.readers.spool import Spool

# Limits, set above what plants export, so that a wrong or hostile file is refused quickly.
MAX_LINE_BYTES = 2**22
MAX_COLUMNS = 20_000  # a spreadsheet ends at 16,384
MAX_PACKING = 500  # unpacked over packed size; measurements pack by 3 to 50
ALWAYS_UNPACKED_BYTES = 2**26  # up to this size any ratio is allowed


class AmbiguousDatesError(InputError):
    """The dates read as well day-first as month-first."""


class NoSamplesError(InputError):
    """The file is empty, or has only a header so far."""


class ReadAgain(Exception):
    """Later rows showed what the first did not. The `Reading` now knows it, and starts afresh."""


@dataclass
class Reading:
    path: Path
    options: ReadOptions
    spool: Spool
    notes: list[str] = field(default_factory=list)
    date_order: str | None = None  # as this file's dates proved it, or those of its companions
    archive: Path | None = None  # set if the file exists for the time of reading only
    stated_zone: tzinfo | None = None  # in the file's title
    zone_of_stamps: str | None = None  # where they are UTC, but remember their zone
    is_second_pass: bool = False  # if all its times lie in the hour that autumn repeats
    learnt: list[str] = field(default_factory=list)  # before `ReadAgain`

    @property
    def zone(self) -> str | tzinfo | None:
        return self.options.timezone or self.stated_zone

    def note(self, text: str) -> None:
        """Record something that was guessed, skipped or repaired."""
        if text not in self.notes:
            self.notes.append(text)


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Put the file's name into errors, and report a library's failure as a damaged file."""
    try:
        yield
    except (InputError, OptionError) as error:
        raise type(error)(f"{path}: {error}") from error.__cause__
    except (MemoryError, UnreachableError):
        raise
    except Exception as error:
        # The system's own errors have a positive number, and may pass if tried again. Format
        # libraries raise anything at all on damage, OSError too, but with no such number
        # (or EINVAL, from seeking to a nonsensical offset).
        if isinstance(error, OSError) and (error.errno or 0) > 0 and error.errno != errno.EINVAL:
            error.filename = error.filename or str(path)
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: it seems damaged or unfinished ({cause}); copy or export it again"
        ) from error


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this format needs the {extra!r} extra ({error}); "
            f'in your clone of cnflow, run: pip install ".[{extra}]"'
        ) from None


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"it has over {MAX_COLUMNS:,} columns or tags, which is the limit; "
            "export fewer at a time, with one row per sample"
        )


def check_unpacked_size(unpacked: int, packed: int) -> None:
    if unpacked > max(ALWAYS_UNPACKED_BYTES, MAX_PACKING * packed):
        raise InputError(
            f"it unpacks to over {MAX_PACKING} times its size, which is the limit; "
            "if it is a real recording, save it uncompressed"
        )


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with ``_2``, ``_3`` and so on after those that were used before."""
    names, used, result = list(names), set(taken), []
    wanted = set(names)
    numbers: Counter[str] = Counter()
    for name in names:
        candidate = name
        while candidate in used or (candidate != name and candidate in wanted):
            numbers[name] += 1
            candidate = f"{name}_{numbers[name] + 1}"
        used.add(candidate)
        result.append(candidate)
    return result
