"""Find what a machine's `source` names: files, objects, and stretches of a database's table."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cnflow.errors import InputError, UnreachableError
from cnflow.plant.config.machines import Machine
from cnflow.plant.files import sharing_copies
from cnflow.plant.inputs.input import Input
from cnflow.readers.locate.files import find
from cnflow.readers.options import ReadOptions
from cnflow.results.layout import digest
from cnflow.storage.paths import Place, address
from cnflow.storage.urls import Url

BESIDE_THE_TABLE = ("", "-cycles", "-drift", "-findings")  # the endings of its folders


class Sources(NamedTuple):
    places: dict[str, Place]  # by name
    passed_over: list[str]  # the names of strays, and of the subfolders of a folder
    failures: list[str]


def sources(
    machine: Machine, known: Sequence[Input] = (), trusted: Collection[Input] = (), run: str = ""
) -> Sources:
    written = [address(machine.remote or _normal(machine.output))]
    if machine.table:
        written += [f"{address(_normal(machine.table))}{ending}" for ending in BESIDE_THE_TABLE]
    places, passed_over, failures = dict[str, Place](), dict[str, Place](), []
    for pattern in machine.source:
        try:
            found, others = _matches(machine, pattern, known, trusted, run)
        except UnreachableError:
            raise
        except (InputError, OSError) as error:
            failures.append(str(error))
            continue
        # A wide pattern must not feed the results back in.
        barred = [folder for folder in written if not _lies_in(address(pattern), folder)]
        for chosen, matches in ((places, found), (passed_over, others)):
            for place in map(_normal, matches):
                if not any(_lies_in(address(place), folder) for folder in barred):
                    chosen[str(place)] = place
    # One URL may have two spellings.
    first_names = {place: name for name, place in reversed(places.items())}
    places = {name: place for name, place in places.items() if first_names[place] == name}
    left = (each for name, each in passed_over.items() if name not in places)
    names = sorted(each.name + "/" * (isinstance(each, Path) and each.is_dir()) for each in left)
    return Sources(places, names, failures)


def time_written(places: Sequence[Place]) -> float:
    """When the newest was, in seconds since 1970; 0 if none can tell."""
    times = [0.0]
    for place in places:
        with suppress(OSError):
            times.append(place.written if isinstance(place, Url) else place.stat().st_mtime)
    return max(times)


def _normal(place: Place) -> Place:
    return place if isinstance(place, Url) else Path(os.path.normpath(place))


def _lies_in(name: str, folder: str) -> bool:
    return f"{name}/".replace(os.sep, "/").startswith(folder.replace(os.sep, "/").rstrip("/") + "/")


def _matches(
    machine: Machine,
    pattern: str | Url,
    known: Sequence[Input],
    trusted: Collection[Input],
    run: str,
) -> tuple[Sequence[Place], Sequence[Place]]:
    if isinstance(pattern, Url) and pattern.is_database:
        from cnflow.plant.inputs.database import stretches
        from cnflow.readers.formats.database import querying

        reading = digest(machine.read)
        alike = [each for each in known if each.reading == reading]
        cut = partial(stretches, known=alike, trusted=trusted, look_back=machine.look_back)
        return querying(sharing_copies(run, pattern), ReadOptions.checked(machine.read), cut), []
    found = find(pattern, subfolders=False)
    if isinstance(pattern, str) and Path(pattern).is_dir() and not found.named:
        return found.paths, [*found.strays, *filter(Path.is_dir, Path(pattern).iterdir())]
    return found.paths, found.strays
