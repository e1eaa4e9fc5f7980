"""Which files a source names, and whether they have changed."""

import glob
import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from cnflow.errors import MissingInputError, OptionError
from cnflow.paths import user_path

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
# Hidden files, office lock files, unfinished transfers and indexes lie beside recordings.
_COMPANION = re.compile(r"^(\.|~\$)|\.(tdms_index|tmp|part|partial|crdownload)$", re.IGNORECASE)


def expand(source: Source) -> list[Path]:
    """The recordings that a path, a folder, a glob or a list of them names, each once.

    Matches come in natural order (``run2`` before ``run10``); a list keeps its own order.
    Raises `MissingInputError` if any entry names nothing.
    """
    entries = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else None
    found: dict[str, Path] = {}
    for entry in [source] if entries is None else entries:
        if not isinstance(entry, str | os.PathLike) or not os.fspath(entry):
            raise OptionError(f"the source is {entry!r}; give a path, a glob or a list of them")
        for path in _matches(user_path(entry)):
            found.setdefault(os.path.normpath(path.absolute()), path)
    if not found:
        raise MissingInputError("the list of recordings is empty; give at least one file")
    return list(found.values())


def fingerprint(path: str | os.PathLike[str]) -> str:
    """A short text that changes when the file grows, is replaced or is rewritten.

    No content is read. The change time catches copies that preserve size and modification time.
    """
    path = Path(path)
    members = sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]
    stats = [member.stat() for member in members]
    state = repr([(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats])
    digest = hashlib.blake2b(state.encode(), digest_size=8).hexdigest()
    return f"{sum(stat.st_size for stat in stats)}-{digest}"


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def _matches(entry: Path) -> list[Path]:
    if entry.is_dir() and not is_zarr(entry):
        candidates = list(entry.iterdir())
    elif entry.exists():
        return [entry]
    elif re.search(r"[*?[]", str(entry)):
        # Path.glob takes no absolute pattern.
        candidates = [Path(name) for name in glob.glob(str(entry), recursive=True)]  # noqa: PTH207
    else:
        raise MissingInputError(f"{entry}: no such file; check the path")
    matches = [
        path
        for path in candidates
        if not _COMPANION.search(path.name) and (path.is_file() or is_zarr(path))
    ]
    if not matches:
        raise MissingInputError(f"{entry} matches no file; check the folder and the pattern")
    return sorted(matches, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
