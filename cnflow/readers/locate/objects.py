"""The recordings that a URL names in an object store."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from cnflow.errors import InputError, MissingInputError
from cnflow.readers.locate import delta
from cnflow.storage import remote
from cnflow.storage.urls import Url

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_OTHER_HALF = {".dat": ".cfg", ".DAT": ".CFG", ".cfg": ".dat", ".CFG": ".DAT"}  # of COMTRADE


def matching_objects(url: Url, subfolders: bool) -> dict[str, Url]:
    """By their path from the pattern's folder, or under "" the one that is named.

    Subfolders that are not entered stand there with a slash at the end.
    """
    root, pattern = folder_and_pattern(url)
    matches, below = pattern_tests(pattern)
    found = {}
    for name, infos in _recordings(_without_replaced(root, remote.listing(root))).items():
        if not name or name == pattern or matches(name) or (subfolders and below(name)):
            found[name] = replace(
                root / name if name else root,
                stamp=remote.stamp(infos),
                written=max(map(remote.time_written, infos)),
            )
        elif below(name):
            folder = "/".join(name.split("/")[: pattern.count("/") + 1])
            found[f"{folder}/"] = root / folder
    return found


def folder_and_pattern(url: Url) -> tuple[Url, str]:
    """A URL with no pattern may name a folder, and then means all that is in it."""
    parts = re.fullmatch(r"(.*?://[^/]*(?:/[^*?[]*)?)/([^/]*[*?[].*)", url.text)
    if parts is None or url.scheme.startswith("http") or url.is_database:
        return url, "*"
    return replace(url, text=parts[1]), parts[2]


@lru_cache
def pattern_tests(pattern: str) -> tuple[Callable[[str], object], ...]:
    """Whether a path matches, and whether it lies below a folder that does."""
    from fsspec.utils import glob_translate

    return tuple(re.compile(glob_translate(each)).match for each in (pattern, f"{pattern}/**"))


def _without_replaced(root: Url, files: dict[str, remote.Info]) -> dict[str, remote.Info]:
    """Of the files in a Delta table, only those that its log lists."""
    logs: dict[str, delta.Entries] = defaultdict(dict)
    for name in files:
        table, is_log, entry = f"/{name}".partition(f"/{delta.LOG}/")
        if is_log:
            logs[f"{table}/"][entry] = partial(remote.call, root / name, lambda s, p: s.cat_file(p))
    for table, entries in logs.items():
        current = {table + name for name in delta.current_files(root, entries)}
        own = {n for n in files if f"/{n}".startswith(table) and n.endswith(".parquet")}
        files = {n: info for n, info in files.items() if n not in own or f"/{n}" in current}
    return files


def _recordings(files: dict[str, remote.Info]) -> dict[str, list[remote.Info]]:
    """A Zarr store is one recording, and so are the two files of a COMTRADE record."""
    paths = {name: PurePosixPath(name) for name in sorted(files)}
    stores = {path.parent for path in paths.values() if path.name in ZARR_MARKERS}
    found = defaultdict(list)
    for name, path in paths.items():
        whole = next((each for each in path.parents[::-1] if each in stores), None)
        if whole is None and path.suffix.lower() == ".cfg":
            data = path.with_suffix(_OTHER_HALF.get(path.suffix, path.suffix))
            whole = data if str(data) in files else None
        found[name if whole is None else "/".join(whole.parts)].append(files[name])
    return found


@contextmanager
def downloaded(url: Url) -> Iterator[Path]:
    with TemporaryDirectory(prefix="cnflow-") as folder:
        path = Path(folder, url.name)
        if url.suffix.lower() in ("", ".zarr") and not url.scheme.startswith("http"):  # a folder?
            remote.copy_folder(url, path, bool)
        if not path.exists():
            remote.download(url, path, url.written)
        if other := _OTHER_HALF.get(url.suffix):
            with suppress(MissingInputError):
                remote.download(url.with_suffix(other), path.with_suffix(other))
        try:
            yield path
        except InputError as error:  # a library may name the copy, whose name may be a secret
            raise type(error)(str(error).replace(str(path), str(url))) from None
