"""A machine that is renamed takes its results along."""

from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from urllib.parse import unquote

from cnflow.errors import CnflowError, InputError, OptionError
from cnflow.phrases import listed
from cnflow.plant.config import read_plant
from cnflow.plant.config.machines import Machine
from cnflow.plant.inputs.input import Input
from cnflow.plant.inputs.sources import sources
from cnflow.plant.store.ledger import read_entry
from cnflow.readers.locate.files import fingerprint
from cnflow.readers.locate.names import Names
from cnflow.results import layout
from cnflow.results.layout import digest
from cnflow.storage import remote
from cnflow.storage.interruptions import Stop
from cnflow.storage.locking import locked
from cnflow.storage.paths import address
from cnflow.storage.urls import Url, is_rows


def follow_renaming(machine: Machine, stop: Stop) -> list[str]:
    """Take over the results of a machine that has left the plant and had these inputs.

    Returns notes.
    """
    if not machine.output.is_dir():
        return []
    named = _named_folders(machine)
    others = (each for each in sorted(machine.output.iterdir()) if each.name not in named)
    former = [each for each in others if each.is_dir() and _was_folder_of(machine, each)]
    if not former:
        return []
    if layout.period_files(machine.folder):
        return [
            f"{each} holds knots from this machine's inputs under another name, so open_knots "
            "gives some twice; choose one with machine, or keep that folder elsewhere"
            for each in former
            if not each.samefile(machine.folder)  # where upper and lower case are alike
        ]
    if len(former) > 1:
        raise CnflowError(
            f"{listed(each.name for each in former)} all hold results from this machine's inputs; "
            f"rename the right one to {machine.folder.name}, and move the others away"
        )
    with locked(former[0], stop):  # a run under the old name may still be at work
        pass
    with suppress(FileNotFoundError):
        (machine.folder / ".lock").unlink(missing_ok=True)
        machine.folder.rmdir()
    with suppress(FileNotFoundError):  # another run has just done it
        former[0].rename(machine.folder)
    return [f"it carries on from the results of {unquote(former[0].name)!r}, which had its inputs"]


def refuse_renaming(machine: Machine, output: Url) -> None:
    """A store cannot rename a folder in one step, and a copy would hold each knot twice."""
    last = {}
    for path in sorted(map(PurePath, remote.listing(output))):
        if len(path.parts) == 2 and layout.period_start(path.name) is not None:
            last[path.parts[0]] = path
    with TemporaryDirectory(prefix="cnflow-") as scratch:
        for name in last.keys() - _named_folders(machine):
            remote.download(output / last[name].as_posix(), Path(scratch, last[name]))
            if _was_folder_of(machine, Path(scratch, name)):
                raise CnflowError(
                    f"{output / name} holds results from this machine's inputs; move all its "
                    f"objects to {output / machine.folder.name}, or elsewhere to start afresh"
                )


def _named_folders(machine: Machine) -> set[str]:
    names = (machine.name, *machine.neighbours)
    return {layout.machine_folder(machine.output, name).name for name in names}


def _was_folder_of(machine: Machine, folder: Path) -> bool:
    try:
        files = layout.period_files(folder)
        entry = read_entry(*files[-1]) if files else None
    except InputError:
        return False
    if entry is None or _belongs_elsewhere(folder, entry.plant, machine):
        return False
    if 2 * sum(_is_in_source(machine, each) for each in entry.inputs) > len(entry.inputs):
        return True
    # Its folder of recordings may have been renamed too, which leaves their fingerprints alone.
    stamps = {(PurePath(each.name).name, each.fingerprint) for each in entry.inputs}
    names = {name for name, _ in stamps}
    on_disk = replace(machine, source=tuple(e for e in machine.source if isinstance(e, str)))
    paths = (path for path in sources(on_disk).places.values() if path.name in names)
    return any((path.name, fingerprint(path)) in stamps for path in paths)


def _is_in_source(machine: Machine, each: Input) -> bool:
    url = Names([e for e in machine.source if isinstance(e, Url)]).url_of(each.name)
    if is_rows(url):
        return each.reading == digest(machine.read)  # one database has many machines' rows
    path = PurePath(name := address(url or each.name))
    return any(
        PurePath(pattern) in (path, path.parent)
        or (fnmatchcase(name, pattern) and len(path.parts) == len(PurePath(pattern).parts))
        or ("**" in pattern and fnmatchcase(name, pattern.replace("**/", "*")))
        for pattern in map(address, machine.source)
    )


def _belongs_elsewhere(folder: Path, plant: str, machine: Machine) -> bool:
    """Several plants may share one output."""
    if plant in ("", machine.plant):
        return False
    try:
        folders = [each.folder for each in read_plant(plant).machines]
        return (
            folder.name in {each.name for each in folders} if machine.remote else folder in folders
        )
    except OptionError:
        return Path(plant).exists()
