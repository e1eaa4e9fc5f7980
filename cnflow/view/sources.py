"""From what a user names to the subject of a view."""

import os
from collections.abc import Sequence
from typing import Any

import h5py
import xarray as xr

from cnflow.channels.groups import with_channels
from cnflow.display.recordings import as_function
from cnflow.display.subject import Subject, stored_subject, subject_of
from cnflow.errors import OptionError
from cnflow.readers import open_recording
from cnflow.results.copies import LEASE, local_copy
from cnflow.results.folder import machine_folders
from cnflow.results.kinds import kind_of
from cnflow.results.layout import SAMPLE_COUNTS
from cnflow.storage.netcdf_lock import NETCDF_LOCK
from cnflow.storage.paths import Place, user_place
from cnflow.storage.remote import listing
from cnflow.storage.urls import Url


def subject_of_source(source: Any, recordings: Any) -> Subject:
    """The arguments are those of `open_view`."""
    if isinstance(source, str | os.PathLike):
        if recordings is None:
            return subject_of_files([os.fspath(source)], {}, (), {})
        return subject_of(source, recordings)
    if not isinstance(source, xr.Dataset | xr.DataArray):
        source = open_recording(source)
    if kind_of(source) == "knots" and "channel_name" not in source.coords:
        if recordings is not None:
            raise OptionError("with recordings, the first argument must be their knot table")
        source, recordings = source.cn.detect(), source
    return subject_of(source, recordings)


def subject_of_files(
    files: Sequence[str], read: dict[str, Any], moved: Sequence[str], selection: dict[str, Any]
) -> Subject:
    """Stored results, or a recording that is detected now. `selection` is for `open_knots`."""
    if len(files) == 1 and _holds_results(path := user_place(files[0])):
        if read:
            raise OptionError(f"{path} holds results, whose recordings are read as they were then")
        return stored_subject(path, moved, selection)
    if moved:
        raise OptionError(f"--recording goes with results, but {files[0]} holds none")
    recording = with_channels(open_recording(list(files), **read), selection.get("channel"))
    knots = recording.cn.detect()
    return Subject(knots, as_function(recording, knots), (), selection)


def _holds_results(path: Place) -> bool:
    if isinstance(path, Url):
        names = {} if path.is_database else listing(path)
        if "" in names and path.suffix.lower() == ".nc":
            with local_copy(path) as copy:
                return _holds_results(copy)
        return any(name.endswith((SAMPLE_COUNTS, LEASE)) for name in names)
    if path.is_dir():
        return bool(machine_folders(path))
    try:
        with NETCDF_LOCK, h5py.File(path, locking=False) as file:
            return "cnflow_format_version" in file.attrs
    except OSError:  # a recording in another format; its reader will say if not
        return False
