"""Which files a source names, and whether they have changed."""

import glob
import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from cnflow.errors import MissingInputError, OptionError
from cnflow.readers.locate import delta
from cnflow.readers.locate.objects import ZARR_MARKERS, matching_objects
from cnflow.storage.paths import Given, Place, user_place
from cnflow.storage.urls import Url

Source = Given | Iterable[Given]

# What systems, offices, transfers and batch jobs leave beside recordings.
_STRAY = re.compile(
    r"(\.|~\$).*|_(success|started.*|committed.*|(common_)?metadata|delta_log|temporary)|__macosx|"
    r"thumbs\.db|\$recycle\.bin|system volume information|(readme|license)(\.\w+)?|"
    r".*-(wal|shm|journal)|.*\.(tdms_index|tmp|part|partial|crdownload|lock|crc|md5|sha\d+|ini|"
    r"lnk|url|md|pdf|docx?|pptx?|png|jpe?g|gif|bmp|svg|html?|py|ipynb|toml|ya?ml)",
    re.IGNORECASE,
)
_COMTRADE_COUNTS = re.compile(rb"[^\r\n]*[\r\n]+ *\d+ *, *\d+ ?A *, *\d+ ?D", re.IGNORECASE)


@dataclass
class Found:
    paths: list[Place] = field(default_factory=list)
    named: set[Place] = field(default_factory=set)  # given by name, not by a folder or a glob
    strays: list[Place] = field(default_factory=list)


def find(source: Source, subfolders: bool = True) -> Found:
    """The recordings that a path, a folder, a glob or a list of them names, each once.

    Matches come in natural order (``run2`` before ``run10``); a list keeps its own order.
    Raises `MissingInputError` if any entry names nothing.
    """
    entries = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else None
    found, paths = Found(), dict[object, Place]()
    for entry in [source] if entries is None else entries:
        if not isinstance(entry, str | os.PathLike | Url) or entry == "":
            raise OptionError(f"the source is {entry!r}; give a path, a glob or a list of them")
        if isinstance(place := user_place(entry), Url):
            paths |= {url: url for url in _at_url(place, subfolders, found)}
            continue
        for path in _matches(place, subfolders, found):
            record = comtrade_files(path)
            paths.setdefault(os.path.normpath((record[0] if record else path).absolute()), path)
    if not paths:
        raise MissingInputError("the list of recordings is empty; give at least one file")
    found.paths = list(paths.values())
    if len(paths) > 1 or not found.named:  # a shell's * names replaced files too
        _leave_out_replaced(found)
    return found


def _leave_out_replaced(found: Found) -> None:
    """Of the files in a Delta table, those that its log does not list."""
    parquet = {
        p: p.absolute() for p in found.paths if isinstance(p, Path) and p.suffix == ".parquet"
    }
    folders = {folder for path in parquet.values() for folder in path.parents}
    for log in filter(os.path.isdir, (folder / delta.LOG for folder in folders)):
        names = delta.current_files(log, {each.name: each.read_bytes for each in log.iterdir()})
        current = {log.parent / name for name in names}
        replaced = {
            p for p, at in parquet.items() if log.parent in at.parents and at not in current
        }
        found.strays += sorted(replaced)
        found.paths = [path for path in found.paths if path not in replaced]
    if not found.paths:
        raise MissingInputError("the Delta table lists none of these files; check the pattern")


def fingerprint(path: Given) -> str:
    """A short text that changes when the file grows, is replaced or is rewritten.

    No samples are read. The change time catches copies that preserve size and modification time.
    """
    if isinstance(path, Url):
        return path.stamp or _at_url(path, False, Found())[0].stamp
    stats = [member.stat() for member in _members(Path(path))]
    state = repr([(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats])
    digest = hashlib.blake2b(state.encode(), digest_size=8).hexdigest()
    return f"{sum(stat.st_size for stat in stats)}-{digest}"


def _members(path: Path) -> Iterable[Path]:
    if path.is_dir():
        return sorted(each for each in path.rglob("*") if each.is_file())
    log = Path(f"{path}-wal")  # holds an SQLite database's newest rows
    has_log = os.access(log, os.R_OK) and log.stat().st_size
    return [path, log] if has_log else comtrade_files(path) or [path]


def size_in(fingerprint: str) -> int:
    return int(fingerprint.partition("-")[0])


def comtrade_files(path: Path) -> tuple[Path, Path] | None:
    """The configuration and the data of the COMTRADE record that `path` is one half of."""
    if path.suffix.lower() not in (".cfg", ".dat"):
        return None
    configuration, data = (
        next(filter(Path.is_file, map(path.with_suffix, (suffix, suffix.upper()))), None)
        for suffix in (".cfg", ".dat")
    )
    if configuration is None or data is None:
        return None
    with configuration.open("rb") as file:
        start = file.read(1024).replace(b"\0", b"")  # which does for UTF-16
    return (configuration, data) if _COMTRADE_COUNTS.match(start) else None


def is_stray(path: Place) -> bool:
    return bool(_STRAY.fullmatch(path.name))


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def _matches(entry: Path, subfolders: bool, found: Found) -> list[Path]:
    if entry.is_dir() and not is_zarr(entry):
        candidates = list(entry.iterdir())
    elif entry.exists():
        found.named.add(entry)
        return [entry]
    elif re.search(r"[*?[]", str(entry)):
        # Path.glob takes no absolute pattern.
        candidates = [Path(name) for name in glob.glob(str(entry), recursive=True)]  # noqa: PTH207
    else:
        raise MissingInputError(f"{entry}: no such file; check the path")
    matches, entered = [], {entry.resolve()}
    for path in candidates:  # which grow as subfolders are entered
        if is_stray(path):
            found.strays.append(path)
        elif path.is_file() or (os.access(path, os.X_OK) and is_zarr(path)):
            matches.append(path)
        elif not (path.is_dir() and os.access(path, os.R_OK | os.X_OK)):
            found.strays.append(path)
        elif subfolders and path.resolve() not in entered:  # links may lead in a circle
            entered.add(path.resolve())
            candidates += path.iterdir()
    if not matches:
        raise MissingInputError(f"{entry} matches no file; check the folder and the pattern")
    return sorted(matches, key=natural_order)


def _at_url(url: Url, subfolders: bool, found: Found) -> list[Url]:
    objects = {"": url} if url.stamp or url.is_database else matching_objects(url, subfolders)
    if "" in objects:
        found.named.add(url)
        return [objects[""]]
    strays = [n for n in objects if n.endswith("/") or any(map(_STRAY.fullmatch, n.split("/")))]
    found.strays += map(objects.pop, strays)
    if not objects:
        raise MissingInputError(f"{url} matches no file; check the bucket and the pattern")
    return sorted(objects.values(), key=natural_order)


def natural_order(path: Place | str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
