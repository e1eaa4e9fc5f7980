"""Results in an object store, as a copy on this disk.

A run changes several objects in one step by first storing them all in the machine's *lease*, a zip
archive. Until it is emptied again, what the lease holds counts before the objects themselves.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import BadZipFile, ZipFile

from cnflow.errors import InputError, MissingInputError
from cnflow.storage import remote
from cnflow.storage.atomic import replacing
from cnflow.storage.paths import Place, user_path
from cnflow.storage.urls import Url

LEASE, ABOUT = ".lease", ".about"  # the latter is a member: who holds it, and what changes
_FOR_RUNS_ONLY = re.compile(r"(^|/)(\.lock|\.recent-samples|windows\.npz|set-aside/.*)$")


@contextmanager
def local_copy(place: Place, wanted: Callable[[str], bool] = bool) -> Iterator[Path]:
    """A result or a folder of them under its own name, for the time of the block."""
    if isinstance(place, Path):
        yield place
        return
    with TemporaryDirectory(prefix="cnflow-") as scratch:
        copy = Path(scratch, place.name)
        if not copy_results(place, copy, {}, wanted):
            raise MissingInputError(f"{place}: no such file or folder; check the URL")
        try:
            yield copy
        except InputError as error:
            raise type(error)(str(error).replace(str(copy), str(place))) from None


def copy_results(
    url: Url, folder: Path, copied: remote.Copied, wanted: Callable[[str], bool] = bool
) -> bool:
    found = remote.copy_folder(
        url, folder, lambda n: wanted(n) and not _FOR_RUNS_ONLY.search(n), copied
    )
    for lease in [*folder.glob(LEASE), *folder.glob(f"*/{LEASE}")]:
        with suppress(BadZipFile), ZipFile(lease) as archive:
            for name in json.loads(archive.read(ABOUT))["changes"]:
                if (lease.parent / name).resolve().is_relative_to(folder.resolve()):
                    (lease.parent / name).unlink(missing_ok=True)
            archive.extractall(lease.parent, set(archive.namelist()) - {ABOUT})
    return found


def cache_folder(*names: str) -> Path:
    """For a lasting copy. The folder round it is for its records, and should be private."""
    root = os.environ.get("XDG_CACHE_HOME") or user_path("~/.cache")
    return Path(root, "cnflow", hashlib.sha256(repr(names).encode()).hexdigest()[:24], "results")


@contextmanager
def remembered(path: Path) -> Iterator[remote.Copied]:
    """What a lasting copy holds. With no record, or a wrong one, files are only fetched again."""
    copied: remote.Copied = {}
    with suppress(FileNotFoundError, ValueError):
        copied = json.loads(path.read_bytes())
    try:
        yield copied
    finally:
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(copied))
