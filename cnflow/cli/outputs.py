"""A command's outputs, which are checked before the work starts so that they destroy nothing."""

import json
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cnflow.errors import OptionError
from cnflow.storage.paths import Place, address, user_place
from cnflow.storage.remote import listing
from cnflow.storage.urls import Url

if TYPE_CHECKING:
    import xarray as xr

TABLE_SUFFIXES = (".nc", ".csv", ".parquet")


class _PlaceType(click.ParamType):
    name = "path"

    def convert(self, value: Any, param: Any, ctx: Any) -> Place:
        return user_place(value)


PLACE = _PlaceType()


def open_inputs(
    files: Sequence[str],
    read: dict[str, Any],
    outputs: Sequence[tuple[Place | None, tuple[str, ...]]],
) -> "xr.Dataset":
    """The recording, unless one of the outputs, each with its suffixes, would harm it."""
    from cnflow.readers import open_recording
    from cnflow.readers.locate.files import find

    def check(inputs: list[Place]) -> None:
        for path, suffixes in outputs:
            if path is not None:
                check_output(path, suffixes, inputs)

    check(list((found := find(list(files))).named))
    recording = open_recording(list(files), **read)
    # Only now is it known which files of a folder are recordings.
    names = {each["name"] for each in json.loads(recording.attrs["cnflow_inputs"])}
    check([place for place in found.paths if str(place) in names])
    return recording


def write_table(table: "xr.Dataset", path: Place | None) -> None:
    if path is not None and path.suffix.lower() == ".nc":
        from cnflow.results import write_knots

        write_knots(table, path)
    elif path is not None:
        from cnflow.results.export import export_knots

        export_knots(table, path)


def is_within(path: Place, other: Place) -> bool:
    if isinstance(path, Url) or isinstance(other, Url):
        return f"{address(path)}/".startswith(f"{address(other)}/")
    same = path.exists() and other.exists() and path.samefile(other)
    return same or path.resolve().is_relative_to(other.resolve())


def check_output(path: Place, suffixes: tuple[str, ...], inputs: Iterable[Place] = ()) -> None:
    if isinstance(path, Path) and path.is_dir():
        raise OptionError(f"{path} is a folder; name a file, such as {path / 'knots'}{suffixes[0]}")
    for source in inputs:
        if is_within(path, source):
            raise OptionError(f"{path} would overwrite the input {source}; name another output")
    if path.suffix.lower() not in suffixes:
        raise OptionError(
            f"{path}: cannot tell the format; end the name in {' or '.join(suffixes)}"
        )
    if isinstance(path, Url):
        listing(path)  # a store that is out of reach is known before the work
        return
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OptionError(
            f"cannot write {path} in {folder}: {error.strerror}; name another output"
        ) from error
