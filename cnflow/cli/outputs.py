"""A command's outputs, which are checked before the work starts so that they destroy nothing."""

import json
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cnflow.errors import OptionError
from cnflow.paths import user_path

if TYPE_CHECKING:
    import xarray as xr

TABLE_SUFFIXES = (".nc", ".csv", ".parquet")


def open_inputs(
    files: Sequence[str],
    read: dict[str, Any],
    outputs: Sequence[tuple[Path | None, tuple[str, ...]]],
) -> "xr.Dataset":
    """The recording, unless one of the outputs, each with its suffixes, would harm it."""
    from cnflow.readers import open_recording
    from cnflow.readers.sources.files import find

    def check(inputs: list[Path]) -> None:
        for path, suffixes in outputs:
            if path is not None:
                check_output(path, suffixes, inputs)

    check(list(find(list(files)).named))
    recording = open_recording(list(files), **read)
    # Only now is it known which files of a folder are recordings.
    check([Path(each["name"]) for each in json.loads(recording.attrs["cnflow_inputs"])])
    return recording


def write_table(table: "xr.Dataset", path: Path | None) -> None:
    if path is not None and path.suffix.lower() == ".nc":
        from cnflow.results import write_knots

        write_knots(table, path)
    elif path is not None:
        from cnflow.results.export import export_knots

        export_knots(table, path)


def check_output(path: Path, suffixes: tuple[str, ...], inputs: Iterable[Path] = ()) -> None:
    path = user_path(path)
    if path.is_dir():
        raise OptionError(f"{path} is a folder; name a file, such as {path / 'knots'}{suffixes[0]}")
    for source in inputs:
        same = path.exists() and source.exists() and path.samefile(source)
        if same or source.resolve() in path.resolve().parents:
            raise OptionError(f"{path} would overwrite the input {source}; name another output")
    if path.suffix.lower() not in suffixes:
        raise OptionError(
            f"{path}: cannot tell the format; end the name in {' or '.join(suffixes)}"
        )
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OptionError(
            f"cannot write {path} in {folder}: {error.strerror}; name another output"
        ) from error
