"""The state of reading one file, and the helpers that all formats use."""

import errno
import re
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

# As zipfile, Arrow, Zarr and the NetCDF library say it.
_UNKNOWN_PACKING = re.compile(
    r"(?i)(compression method|codec).* not (available|built|supported|implemented)|unknown codec|"
    r"undefined filter"
)
KNOT_TABLE = "it is a knot table, not a recording; keep it apart from the inputs"


class AmbiguousDatesError(InputError):
    """The dates read as well day-first as month-first."""


class EncodingError(InputError):
    """The text is not in the encoding that was given or is usual."""


class KnotTableError(InputError):
    """The file holds cnflow's own results."""


class NoSamplesError(InputError):
    """The file is empty, or has only a header so far."""


@dataclass
class Reading:
    path: Path
    options: ReadOptions
    spool: Spool = field(default_factory=Spool)
    notes: list[str] = field(default_factory=list)
    date_order: str | None = None  # as this file's dates proved it, or those of its companions
    # The names that earlier files of the record gave to series whose keys have no order.
    series_names: dict[tuple[str, ...], str] = field(default_factory=dict)
    archive: Path | None = None  # set if the file exists for the time of reading only
    stated_zone: tzinfo | None = None  # in the file's title
    zone_of_stamps: str | None = None  # where they are UTC, but remember their zone
    is_second_pass: bool = False  # if all its times lie in the hour that autumn repeats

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
        if _UNKNOWN_PACKING.search(cause):
            raise InputError(f"{path}: {unknown_packing_error(cause)}") from error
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


def unknown_packing_error(cause: str) -> InputError:
    return InputError(
        f"it is compressed by a method that cnflow cannot unpack ({cause}); "
        "unpack it first, or save it again with gzip or with no compression"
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
